-- Reads the board.
-- KEYS[1]  the board
-- Returns its value, or "" for none or for a key of another type, and the two fields of TIME.
local time = redis.call('TIME')
local board = redis.pcall('GET', KEYS[1])
return {type(board) == 'string' and board or '', time[1], time[2]}
