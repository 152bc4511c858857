-- Reads all that is stored for a user, at one instant.
-- KEYS[1]  the record
-- KEYS[2]  its history
-- KEYS[3]  its lease
-- Returns the three values, with "" for none, and the two fields of TIME.
local time = redis.call('TIME')
local record = redis.call('GET', KEYS[1]) or ''
local history = redis.call('GET', KEYS[2]) or ''
local lease = redis.call('GET', KEYS[3]) or ''
return {record, history, lease, time[1], time[2]}
