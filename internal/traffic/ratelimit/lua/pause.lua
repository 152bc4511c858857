-- Pauses a window, unless it is paused for longer already.
-- KEYS[1]  the key that exists while the window is paused
-- ARGV[1]  the length of the pause, in milliseconds
-- Returns 1.
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[1]) then
  redis.call('SET', KEYS[1], '', 'PX', ARGV[1])
end
return 1
