-- Gives up a lease, unless it has passed to another owner.
-- KEYS[1]  the lease
-- ARGV[1]  the owner
-- Returns 0.
if redis.call('GET', KEYS[1]) == ARGV[1] then
  redis.call('DEL', KEYS[1])
end
return 0
