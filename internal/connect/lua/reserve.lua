-- Reserves a link for one visit while its grant is stored, so that two visits
-- cannot both finish.
-- KEYS[1]  the link
-- KEYS[2]  its reservation
-- ARGV[1]  the visit
-- Returns 1 if the visit has the link, else 0.
local holder = redis.call('GET', KEYS[2]) or ARGV[1]
if holder ~= ARGV[1] or not redis.call('GET', KEYS[1]) then
  return 0
end
redis.call('SET', KEYS[2], ARGV[1], 'PX', 30000)
return 1
