-- Updates the entries of users in the index.
-- KEYS[1]  every user, scored by due time
-- KEYS[2]  the users whose refresh is failing
-- KEYS[3]  the users who need reauthorization
-- KEYS[4]  the users with an event to come, scored by when to deliver it
-- KEYS[5]  the users who need reauthorization and are to be tried again,
--          scored by when the wait for that begins
-- ARGV     for each user: the name; the due time; the state, or "" if the grant
--          is gone; the event's time, 0 for at once, or "" if none is to come;
--          and the time of the recheck, or "" if none is to come
-- Returns 0.
for i = 1, #ARGV, 5 do
  local user, due, state, event, recheck = unpack(ARGV, i, i + 4)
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
  if recheck == '' then
    redis.call('ZREM', KEYS[5], user)
  else
    redis.call('ZADD', KEYS[5], recheck, user)
  end
end
return 0
