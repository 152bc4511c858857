-- Makes members of a sorted set due at once.
-- KEYS[1]  the sorted set
-- ARGV[1]  how many at most
-- Returns how many it has moved. Those that were already due at once do not count.
local members = redis.call('ZRANGEBYSCORE', KEYS[1], '(0', '+inf', 'LIMIT', 0, ARGV[1])
for _, member in ipairs(members) do
  redis.call('ZADD', KEYS[1], 0, member)
end
return #members
