-- Reads the board.
-- KEYS[1]  the board
-- Returns its value, or "" for none, and the two fields of TIME.
local time = redis.call('TIME')
return {redis.call('GET', KEYS[1]) or '', time[1], time[2]}
