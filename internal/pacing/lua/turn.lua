-- For each ticket in turn, takes a slot in every window if its turn has come, or else
-- keeps its place in the queue. Times are in microseconds, on Redis's clock.
-- window.go follows the same rules.
-- KEYS     four for each window:
--            pause  exists while the window is paused
--            slots  the tickets that hold a slot, by when it is free again
--            queue  the tickets that wait, by arrival
--            seen   the same tickets, by when each last asked
-- ARGV     three for each window: its number of slots, how long one stays taken,
--          and the least wait that the pod knows of by itself
-- ARGV     then three for each ticket: its name, how long it has waited, and how much
--          longer it will wait; below zero, it only leaves the queue
-- Returns for each ticket 0 if its slots are taken, or else the time until its turn.
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
-- A ticket that has not asked for this many milliseconds has lost its pod.
local silence = 2000

local function leave(w, ticket)
  w.waiting = w.waiting - redis.call('ZREM', w.queue, ticket)
  redis.call('ZREM', w.seen, ticket)
end

local function open(i)
  local w = {
    pause = KEYS[4 * i - 3], slots = KEYS[4 * i - 2], queue = KEYS[4 * i - 1], seen = KEYS[4 * i],
    count = tonumber(ARGV[3 * i - 2]), hold = tonumber(ARGV[3 * i - 1]),
  }
  w.least = math.max(ARGV[3 * i], redis.call('PTTL', w.pause) * 1000)
  redis.call('ZREMRANGEBYSCORE', w.slots, '-inf', now)
  w.taken, w.waiting = redis.call('ZCARD', w.slots), redis.call('ZCARD', w.queue)
  if w.waiting > 0 then
    for _, lost in ipairs(redis.call('ZRANGEBYSCORE', w.seen, '-inf', now - silence * 1000)) do
      leave(w, lost)
    end
  end
  return w
end

local function waitIn(w, ticket, arrived)
  local ahead, wait = 0, w.least
  if w.waiting > 0 then
    ahead = redis.call('ZRANK', w.queue, ticket) or redis.call('ZCOUNT', w.queue, '-inf', arrived)
  end
  -- The queue takes the slots in turn, round after round.
  local slot = w.taken + ahead % w.count - w.count
  if slot >= 0 then
    wait = math.max(wait, redis.call('ZRANGE', w.slots, slot, slot, 'WITHSCORES')[2] - now)
  end
  return wait + math.floor(ahead / w.count) * w.hold
end

local function join(w, ticket, arrived)
  w.waiting = w.waiting + redis.call('ZADD', w.queue, 'NX', arrived, ticket)
  redis.call('ZADD', w.seen, now, ticket)
  redis.call('PEXPIRE', w.queue, silence)
  redis.call('PEXPIRE', w.seen, silence)
end

local function take(w, ticket)
  redis.call('ZADD', w.slots, now + w.hold, ticket)
  w.taken, w.used = w.taken + 1, true
end

local windows = {}
for i = 1, #KEYS / 4 do
  windows[i] = open(i)
end

local function turn(ticket, arrived, patience)
  -- The command was sent again, and its first run took the slots.
  if redis.call('ZSCORE', windows[1].slots, ticket) then
    return 0
  end
  local wait = 0
  for _, w in ipairs(windows) do
    -- A ticket queues for a window only once the one before has a slot for it.
    w.reached = wait == 0
    wait = math.max(wait, waitIn(w, ticket, arrived))
  end
  for _, w in ipairs(windows) do
    if w.reached and wait > 0 and wait <= patience then
      join(w, ticket, arrived)
    elseif w.waiting > 0 then
      leave(w, ticket)
    end
    if wait == 0 and patience >= 0 then
      take(w, ticket)
    end
  end
  return wait
end

local waits = {}
for i = 3 * #windows + 1, #ARGV, 3 do
  waits[#waits + 1] = turn(ARGV[i], now - ARGV[i + 1], tonumber(ARGV[i + 2]))
end
for _, w in ipairs(windows) do
  if w.used then
    redis.call('PEXPIRE', w.slots, math.ceil(w.hold / 1000))
  end
end
return waits
