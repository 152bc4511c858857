-- Replaces one pod's report of its encryption keys, and removes the reports that have expired.
-- KEYS[1]  the reports, scored by when they expire, in Unix milliseconds
-- ARGV[1]  the pod's previous report, or "" for none
-- ARGV[2]  its new report, or "" for none
-- ARGV[3]  how long that lasts, in milliseconds
-- Returns 0.
local now = redis.call('TIME')[1] * 1000
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if ARGV[1] ~= ARGV[2] then
  redis.call('ZREM', KEYS[1], ARGV[1])
end
if ARGV[2] ~= '' then
  redis.call('ZADD', KEYS[1], now + ARGV[3], ARGV[2])
  redis.call('PEXPIRE', KEYS[1], ARGV[3])
end
return 0
