-- Records a new attempt at a link. Only the latest attempts are kept, so that
-- opening a link over and over cannot fill Redis.
-- Returns the link's invitation, or nil if the link has expired or been used.
local link_key = KEYS[1]
local attempts_key = KEYS[2]
local attempt_id = ARGV[1]
local now_ms = ARGV[2]

local max_attempts = 100

local invitation = redis.call('GET', link_key)
if not invitation then
  return nil
end
redis.call('ZADD', attempts_key, now_ms, attempt_id)
redis.call('ZREMRANGEBYRANK', attempts_key, 0, -(max_attempts + 1))

-- The attempts expire with their link.
local link_ttl_ms = redis.call('PTTL', link_key)
redis.call('PEXPIRE', attempts_key, link_ttl_ms)
return invitation
