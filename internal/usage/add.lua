-- Adds one pod's counts to the fleet's.
-- KEYS[1]  the number of the pod's last batch
-- KEYS     then one for each count: its minute
-- ARGV[1]  this batch's number
-- ARGV[2]  how many milliseconds a key lasts
-- ARGV[3]  the most counts that a minute tells apart
-- ARGV     then three for each count: its name, the name to use if the minute is full, and the amount
-- Returns 1.
if redis.call('GET', KEYS[1]) == ARGV[1] then
  -- The batch was sent again, and its first run counted.
  return 1
end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
for i = 2, #KEYS do
  local name = ARGV[3 * i - 2]
  if redis.call('ZCARD', KEYS[i]) >= tonumber(ARGV[3]) and not redis.call('ZSCORE', KEYS[i], name) then
    name = ARGV[3 * i - 1]
  end
  redis.call('ZADD', KEYS[i], 'INCR', ARGV[3 * i], name)
  redis.call('PEXPIRE', KEYS[i], ARGV[2])
end
return 1
