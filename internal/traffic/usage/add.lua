-- Adds a batch of one pod's counts to the totals of all pods.
-- KEYS[1]  the number of the pod's last batch
-- KEYS     then one for each counter: the sorted set of its minute
-- ARGV[1]  this batch's number
-- ARGV[2]  how many milliseconds a key lasts
-- ARGV[3]  the most counters that a minute may have
-- ARGV     then three for each counter: its name, the name to use if the minute is full, and the amount
-- Returns 1.
local batchNumber = ARGV[1]
local ttl = ARGV[2]
local maxCounters = tonumber(ARGV[3])

if redis.call('GET', KEYS[1]) == batchNumber then
  -- The batch was sent again, and its first run counted.
  return 1
end
redis.call('SET', KEYS[1], batchNumber, 'PX', ttl)
for i = 2, #KEYS do
  local minute = KEYS[i]
  local name = ARGV[3 * i - 2]
  local overflowName = ARGV[3 * i - 1]
  local amount = ARGV[3 * i]
  local full = redis.call('ZCARD', minute) >= maxCounters
  if full and not redis.call('ZSCORE', minute, name) then
    name = overflowName
  end
  redis.call('ZADD', minute, 'INCR', amount, name)
  redis.call('PEXPIRE', minute, ttl)
end
return 1
