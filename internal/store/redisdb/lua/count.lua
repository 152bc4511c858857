-- Counts the users in the index.
-- KEYS     as for index.lua
-- Returns {all, failing, needing reauthorization}.
return {redis.call('ZCARD', KEYS[1]), redis.call('SCARD', KEYS[2]), redis.call('SCARD', KEYS[3])}
