-- Reads an account's edition, and starts one if a write has ended the last.
-- KEYS[1]  the edition
-- ARGV[1]  something random
-- ARGV[2]  how many milliseconds an edition lasts at most
-- Returns the edition.
local edition = redis.call('GET', KEYS[1])
if not edition then
  -- With the time in it, a command that is sent again cannot bring an ended edition back.
  local time = redis.call('TIME')
  edition = time[1] .. '.' .. time[2] .. ' ' .. ARGV[1]
  -- If Redis is full, nobody else gets this edition, and so nothing is reused.
  redis.pcall('SET', KEYS[1], edition, 'PX', ARGV[2])
end
return edition
