-- Uses each command that the proxy's scripts do, on a key that it then removes.
-- KEYS[1]  a key that nothing else uses
-- Returns 1.
local key = KEYS[1]
redis.call('TIME')
for _, command in ipairs({
  { 'SET', '', 'PX', 60000 }, { 'GET' }, { 'PTTL' }, { 'DEL' },
  { 'ZCARD' }, { 'ZCOUNT', 0, 0 }, { 'ZRANK', '' }, { 'ZSCORE', '' }, { 'ZRANGE', 0, 0 }, { 'ZRANGEBYSCORE', 0, 0 },
  { 'ZREM', '' }, { 'ZREMRANGEBYRANK', 0, 0 }, { 'ZREMRANGEBYSCORE', 0, 0 }, { 'SCARD' }, { 'SREM', '' }, { 'PEXPIRE', 1 },
  { 'ZADD', 0, '' }, { 'DEL' }, { 'SADD', '' }, { 'DEL' },
}) do
  redis.call(command[1], key, unpack(command, 2))
end
return 1
