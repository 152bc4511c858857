-- Replaces a record and its history if they are still those that were read.
-- KEYS[1]     the record
-- KEYS[2]     its history
-- ARGV[1..2]  the values that were read, with "" for none
-- ARGV[3..4]  the new values; a record of "" is a deletion
-- ARGV[5]     how many milliseconds a history outlasts a deletion
-- Returns 1 if the keys now have the new values, else 0.
local record = redis.call('GET', KEYS[1]) or ''
local history = redis.call('GET', KEYS[2]) or ''
local unchanged = record == ARGV[1] and history == ARGV[2]
local alreadySwapped = record == ARGV[3] and history == ARGV[4]
if not unchanged and not alreadySwapped then
  return 0
end
-- A re-sent call writes again, so that a WAIT on its connection has a write to wait for.
if ARGV[3] == '' then
  redis.call('DEL', KEYS[1])
  redis.call('SET', KEYS[2], ARGV[4], 'PX', ARGV[5])
else
  redis.call('SET', KEYS[1], ARGV[3])
  redis.call('SET', KEYS[2], ARGV[4])
end
return 1
