-- Replaces a record if it is still the one that was read.
-- KEYS[1]  the grant
-- ARGV[1]  the value that was read, or "" for none
-- ARGV[2]  the new value
-- Returns 1 if the record now has the new value, else 0.
local current = redis.call('GET', KEYS[1]) or ''
if current ~= ARGV[1] and current ~= ARGV[2] then
  return 0
end
-- A re-sent call writes again, so that a WAIT on its connection has a write to wait for.
redis.call('SET', KEYS[1], ARGV[2])
return 1
