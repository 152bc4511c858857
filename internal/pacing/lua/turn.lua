-- Takes a slot in each window for a ticket whose turn has come, or else keeps its
-- place in the queue. Times are in microseconds, on Redis's clock.
-- KEYS     four for each window:
--            pause  exists while the window is paused
--            slots  the tickets that hold a slot, by when it is free again
--            queue  the tickets that wait, by arrival
--            seen   the same tickets, by when each last asked
-- ARGV[1]  the ticket
-- ARGV[2]  how long it has waited
-- ARGV[3]  how much longer it will wait; below zero, it only leaves the queue
-- ARGV     then three for each window: its number of slots, how long one stays taken,
--          and the least wait that the pod knows of by itself
-- Returns 0 if the slots are taken, or else the time until the ticket's turn.
local ticket, patience = ARGV[1], tonumber(ARGV[3])
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local arrived = now - ARGV[2]
-- A ticket that has not asked for this many milliseconds has lost its pod.
local silence = 2000

local function leave(w, member)
  redis.call('ZREM', w.queue, member)
  redis.call('ZREM', w.seen, member)
end

local function waitIn(w)
  local ahead = 0
  if w.busy then
    for _, lost in ipairs(redis.call('ZRANGEBYSCORE', w.seen, '-inf', now - silence * 1000)) do
      leave(w, lost)
    end
    ahead = redis.call('ZRANK', w.queue, ticket) or redis.call('ZCOUNT', w.queue, '-inf', arrived)
  end
  redis.call('ZREMRANGEBYSCORE', w.slots, '-inf', now)
  local wait = math.max(w.least, redis.call('PTTL', w.pause) * 1000)
  -- The queue takes the slots in turn, round after round.
  local slot = redis.call('ZCARD', w.slots) + ahead % w.count - w.count
  if slot >= 0 then
    wait = math.max(wait, redis.call('ZRANGE', w.slots, slot, slot, 'WITHSCORES')[2] - now)
  end
  return wait + math.floor(ahead / w.count) * w.hold
end

-- The command was sent again, and its first run took the slots.
if redis.call('ZSCORE', KEYS[2], ticket) then
  return 0
end

local windows, wait = {}, 0
for i = 1, #KEYS / 4 do
  local w = {
    pause = KEYS[4 * i - 3], slots = KEYS[4 * i - 2], queue = KEYS[4 * i - 1], seen = KEYS[4 * i],
    count = tonumber(ARGV[3 * i + 1]), hold = tonumber(ARGV[3 * i + 2]), least = tonumber(ARGV[3 * i + 3]),
    -- A ticket queues for a window only once the one before has a slot for it.
    reached = wait == 0,
  }
  w.busy = redis.call('ZCARD', w.queue) > 0
  wait = math.max(wait, waitIn(w))
  windows[i] = w
end

for _, w in ipairs(windows) do
  if w.reached and wait > 0 and wait <= patience then
    redis.call('ZADD', w.queue, 'NX', arrived, ticket)
    redis.call('ZADD', w.seen, now, ticket)
    redis.call('PEXPIRE', w.queue, silence)
    redis.call('PEXPIRE', w.seen, silence)
  elseif w.busy then
    leave(w, ticket)
  end
  if wait == 0 and patience >= 0 then
    redis.call('ZADD', w.slots, now + w.hold, ticket)
    redis.call('PEXPIRE', w.slots, math.ceil(w.hold / 1000))
  end
end
return wait
