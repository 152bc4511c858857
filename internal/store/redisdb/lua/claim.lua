-- Returns due members of a sorted set, and postpones them so that no other pod
-- gets them. If the response or the pod is lost, they simply fall due again.
-- KEYS[1]  the sorted set
-- ARGV[1]  the latest due time to take, in Unix milliseconds
-- ARGV[2]  the time to postpone them to
-- ARGV[3]  how many at most
-- Returns the members.
local members = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', ARGV[1], 'LIMIT', 0, ARGV[3])
for _, member in ipairs(members) do
  redis.call('ZADD', KEYS[1], ARGV[2], member)
end
return members
