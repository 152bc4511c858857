-- Files users in the index.
-- KEYS[1]  every user, scored by due time
-- KEYS[2]  the users whose refresh is failing
-- KEYS[3]  the users who need reauthorization
-- KEYS[4]  the users with an event to come, scored by when to deliver it
-- ARGV     for each user: the name; the due time; the state, or "" if the grant
--          is gone; and the event's time, 0 for at once, or "" if none is to come
-- Returns 0.
for i = 1, #ARGV, 4 do
  local user, due, state, event = unpack(ARGV, i, i + 3)
  if state == '' then
    redis.call('ZREM', KEYS[1], user)
  else
    redis.call('ZADD', KEYS[1], due, user)
  end
  redis.call(state == 'refresh_failing' and 'SADD' or 'SREM', KEYS[2], user)
  redis.call(state == 'needs_reauthorization' and 'SADD' or 'SREM', KEYS[3], user)
  if event == '' then
    redis.call('ZREM', KEYS[4], user)
  elseif event == '0' then
    -- An event that is there already has been claimed, or is waiting for a retry.
    redis.call('ZADD', KEYS[4], 'NX', 0, user)
  else
    redis.call('ZADD', KEYS[4], event, user)
  end
end
return 0
