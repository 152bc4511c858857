-- Replaces the board if it is still the one that was read.
-- KEYS[1]  the board
-- ARGV[1]  the value that was read, or "" for none
-- ARGV[2]  the new value
-- Returns 1 if the board now has the new value, else 0.
local board = redis.pcall('GET', KEYS[1])
local current = type(board) == 'string' and board or ''
if current ~= ARGV[1] and current ~= ARGV[2] then
  return 0
end
redis.call('SET', KEYS[1], ARGV[2])
return 1
