-- Reads the pods' reports of their encryption keys.
-- KEYS[1]  the reports, scored by when they expire, in Unix milliseconds
-- Returns those that have not expired.
local now = redis.call('TIME')[1] * 1000
return redis.call('ZRANGEBYSCORE', KEYS[1], now + 1, '+inf')
