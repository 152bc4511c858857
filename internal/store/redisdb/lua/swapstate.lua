-- Replaces the shared state if it is still the one that was read.
-- KEYS[1]  the shared state
-- ARGV[1]  the value that was read, or "" for none
-- ARGV[2]  the new value
-- Returns 1 if the shared state now has the new value, else 0.
-- A key of another type counts as none, and is overwritten.
local value = redis.pcall('GET', KEYS[1])
local current = type(value) == 'string' and value or ''
if current ~= ARGV[1] and current ~= ARGV[2] then
  return 0
end
redis.call('SET', KEYS[1], ARGV[2])
return 1
