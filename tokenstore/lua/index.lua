-- Files users in the index.
-- KEYS[1]  every user, scored by due time
-- KEYS[2]  the users whose refresh is failing
-- KEYS[3]  the users who need reauthorization
-- ARGV     for each user: the name, the due time, and the state or "" if the grant is gone
-- Returns 0.
for i = 1, #ARGV, 3 do
  local user, due, state = ARGV[i], ARGV[i + 1], ARGV[i + 2]
  if state == '' then
    redis.call('ZREM', KEYS[1], user)
  else
    redis.call('ZADD', KEYS[1], due, user)
  end
  redis.call(state == 'refresh_failing' and 'SADD' or 'SREM', KEYS[2], user)
  redis.call(state == 'needs_reauthorization' and 'SADD' or 'SREM', KEYS[3], user)
end
return 0
