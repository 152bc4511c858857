-- Acquires a lease, or renews it for its owner.
-- KEYS[1]  the lease
-- ARGV[1]  the owner
-- ARGV[2]  its time to live, in milliseconds
-- Returns 1 if it was free, 2 if it was already the owner's, 0 if it is another's.
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then
  return 0
end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
if holder then
  return 2
end
return 1
