-- Reserves a link for one attempt while its grant is stored, so that two attempts
-- cannot both finish. The attempt that has the reservation may reserve again.
-- Returns 1 if the attempt has the reservation, or 0 if another has it or the link is gone.
local link_key = KEYS[1]
local reservation_key = KEYS[2]
local attempt_id = ARGV[1]

-- The reservation expires, so that a pod that dies does not block the link.
local reservation_ttl_ms = 30000

local holder = redis.call('GET', reservation_key)
if holder and holder ~= attempt_id then
  return 0
end
local invitation = redis.call('GET', link_key)
if not invitation then
  return 0
end
redis.call('SET', reservation_key, attempt_id, 'PX', reservation_ttl_ms)
return 1
