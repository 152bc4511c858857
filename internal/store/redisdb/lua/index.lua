-- Updates the entries of users in the index.
-- KEYS[1]  every user, scored by due time
-- KEYS[2]  the users whose refresh is failing
-- KEYS[3]  the users who need reauthorization
-- KEYS[4]  the users with an event to come, scored by when to deliver it
-- KEYS[5]  the users who need reauthorization and are to be tried again,
--          scored by when the wait for that begins
-- KEYS[6]  the users whose grants were deleted most recently, scored by when
-- ARGV[1]  how many of those to keep
-- ARGV[2]  for how many milliseconds
-- ARGV     then for each user: the name; the due time; the state, or "" if the grant
--          is gone; the event's time, 0 for at once, or "" if none is to come;
--          the time of the recheck, or "" if none is to come; and the time of
--          the deletion, or "" if the grant is not deleted
-- Returns 0.
local maxDeletions, deletionTTL = tonumber(ARGV[1]), tonumber(ARGV[2])
for i = 3, #ARGV, 6 do
  local user, due, state, event, recheck, deleted = unpack(ARGV, i, i + 5)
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
  if deleted == '' then
    redis.call('ZREM', KEYS[6], user)
  else
    redis.call('ZADD', KEYS[6], deleted, user)
    redis.call('ZREMRANGEBYSCORE', KEYS[6], '-inf', deleted - deletionTTL)
    redis.call('ZREMRANGEBYRANK', KEYS[6], 0, -maxDeletions - 1)
    redis.call('PEXPIRE', KEYS[6], ARGV[2])
  end
end
return 0
