-- Reads a record and its lease at one instant.
-- KEYS[1]  the grant
-- KEYS[2]  its lease
-- Returns nil if there is no record, else {record, the lease's owner or ""}.
local record = redis.call('GET', KEYS[1])
if not record then
  return false
end
return {record, redis.call('GET', KEYS[2]) or ''}
