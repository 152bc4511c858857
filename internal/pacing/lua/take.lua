-- Gives a window's free slots to new tickets, unless it is paused or has a queue.
-- It is turn.lua for many requests that are under the limit.
-- KEYS      the window's four, as for turn.lua
-- ARGV[1]   its number of slots
-- ARGV[2]   how many microseconds one stays taken
-- ARGV[3..] the tickets, in order of arrival
-- Returns how many of the tickets, from the first, now hold a slot.
if redis.call('PTTL', KEYS[1]) > 0 or redis.call('ZCARD', KEYS[3]) > 0 then
  return 0
end
local time = redis.call('TIME')
local now, hold = time[1] * 1000000 + time[2], tonumber(ARGV[2])
redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', now)
-- If the command was sent again, the slots that its first run took count as taken. turn.lua then finds them.
local taken = math.max(0, math.min(#ARGV - 2, ARGV[1] - redis.call('ZCARD', KEYS[2])))
if taken > 0 then
  local slots = {}
  for i = 1, taken do
    slots[2 * i - 1], slots[2 * i] = now + hold, ARGV[i + 2]
  end
  redis.call('ZADD', KEYS[2], unpack(slots))
  redis.call('PEXPIRE', KEYS[2], math.ceil(hold / 1000))
end
return taken
