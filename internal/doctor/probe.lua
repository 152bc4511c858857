-- Writes a key and removes it.
-- KEYS[1]  a key that nothing else uses
-- Returns 1.
redis.call('SET', KEYS[1], '', 'PX', 60000)
return redis.call('DEL', KEYS[1])
