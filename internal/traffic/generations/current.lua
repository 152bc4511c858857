-- Reads a scope's generation, and starts a new one if a write has ended the last.
-- KEYS[1]  the generation
-- ARGV[1]  a random value
-- ARGV[2]  how many milliseconds a generation lasts at most
-- Returns the generation.
local generation = redis.call('GET', KEYS[1])
if not generation then
  -- With the time in it, a command that is sent again cannot bring an ended generation back.
  local time = redis.call('TIME')
  generation = time[1] .. '.' .. time[2] .. ' ' .. ARGV[1]
  -- If Redis is full, the SET fails and nobody else gets this generation, so nothing is reused.
  redis.pcall('SET', KEYS[1], generation, 'PX', ARGV[2])
end
return generation
