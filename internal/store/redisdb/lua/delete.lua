-- Deletes a record, whatever it holds, and leaves a history that says so.
-- KEYS[1]  the record
-- KEYS[2]  its history
-- ARGV[1]  the history to leave
-- ARGV[2]  for how many milliseconds
-- Returns 1 if there was a record, else 0.
-- DEL comes first, since a Redis that is out of memory lets a script go on once it has written.
local existed = redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[2], ARGV[1], 'PX', ARGV[2])
return existed
