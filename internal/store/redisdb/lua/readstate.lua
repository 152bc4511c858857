-- Reads the shared state.
-- KEYS[1]  the shared state
-- Returns its value, or "" for none or for a key of another type, and the two fields of TIME.
local time = redis.call('TIME')
local value = redis.pcall('GET', KEYS[1])
return {type(value) == 'string' and value or '', time[1], time[2]}
