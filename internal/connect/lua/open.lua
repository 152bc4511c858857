-- Notes that a browser has opened a link. Only the latest visits are kept, so
-- that opening a link over and over cannot fill Redis.
-- KEYS[1]  the link
-- KEYS[2]  its visits
-- ARGV[1]  the visit
-- ARGV[2]  the time
-- Returns the invitation, or nil if the link has expired or been used.
local invitation = redis.call('GET', KEYS[1])
if invitation then
  redis.call('ZADD', KEYS[2], ARGV[2], ARGV[1])
  redis.call('ZREMRANGEBYRANK', KEYS[2], 0, -101)
  redis.call('PEXPIRE', KEYS[2], redis.call('PTTL', KEYS[1]))
end
return invitation
