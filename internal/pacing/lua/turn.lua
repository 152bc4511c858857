-- For each ticket in turn, takes a slot in every window if its turn has come, or else
-- keeps its place in the queue. Times are in microseconds, on Redis's clock.
-- window.go and shares.go follow the same rules, and give the reasons for them.
-- KEYS     five for each window:
--            pause    exists while the window is paused
--            slots    the tickets that hold a slot, by when it is free again
--            queue    the tickets that wait, by arrival
--            seen     the same tickets, by when each last asked
--            callers  those who have asked lately, by their clocks
-- ARGV     three for each window: its number of slots, how long one stays taken,
--          and the least wait that the pod knows of by itself
-- ARGV     then three for each ticket: its name, which is "ID CALLER", how long it has
--          waited, and how much longer it will wait; below zero, it only leaves the queue
-- Returns for each ticket 0 if its slots are taken, or else the time until its turn.
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
-- A ticket that has not asked for this many milliseconds has lost its pod.
local silence = 2000
local lately, mostCallers, lateness = 3600 * 1000000, 64, 10000

local function callerOf(ticket)
  return string.match(ticket, ' (.+)')
end

local function leave(w, ticket)
  if redis.call('ZREM', w.queue, ticket) == 1 then
    w.waiting, w.lines = w.waiting - 1, nil
  end
  redis.call('ZREM', w.seen, ticket)
end

local function open(i)
  local w = {
    pause = KEYS[5 * i - 4], slots = KEYS[5 * i - 3], queue = KEYS[5 * i - 2], seen = KEYS[5 * i - 1], callers = KEYS[5 * i],
    count = tonumber(ARGV[3 * i - 2]), hold = tonumber(ARGV[3 * i - 1]), clocks = {}, moved = {},
  }
  w.even, w.burst = math.max(1, math.floor(w.hold / w.count)), math.ceil(w.count / 3)
  w.least = math.max(ARGV[3 * i], redis.call('PTTL', w.pause) * 1000)
  redis.call('ZREMRANGEBYSCORE', w.slots, '-inf', now)
  w.taken, w.waiting = redis.call('ZCARD', w.slots), redis.call('ZCARD', w.queue)
  if w.waiting > 0 then
    for _, lost in ipairs(redis.call('ZRANGEBYSCORE', w.seen, '-inf', now - silence * 1000)) do
      leave(w, lost)
    end
  end
  local known = redis.call('ZRANGEBYSCORE', w.callers, now - lately, '+inf', 'WITHSCORES')
  for j = 1, #known, 2 do
    w.clocks[known[j]] = tonumber(known[j + 1])
  end
  w.known = #known / 2
  return w
end

-- Reads the queue once for all the tickets: each caller's arrivals, and each ticket's place among them.
local function readLines(w)
  w.lines, w.places, w.nameless = {}, {}, false
  local queue = redis.call('ZRANGE', w.queue, 0, -1, 'WITHSCORES')
  for j = 1, #queue, 2 do
    local caller = callerOf(queue[j])
    if caller then
      local line = w.lines[caller] or {}
      w.lines[caller], w.places[queue[j]], line[#line + 1] = line, #line, tonumber(queue[j + 1])
    else
      w.nameless = true
    end
  end
end

-- Pods of the first release name no caller and go by arrival. While one of their
-- tickets waits, so does everyone, or two tickets could each wait for the other.
local function isShared(w, caller)
  if w.known <= (w.clocks[caller] and 1 or 0) then
    return false
  end
  if w.waiting > 0 and not w.lines then
    readLines(w)
  end
  return w.waiting == 0 or not w.nameless
end

local function aheadByShare(w, ticket, caller, arrived)
  local place, own = w.places[ticket], w.lines[caller] or {}
  if not place then
    place = #own
    while place > 0 and own[place] > arrived do
      place = place - 1
    end
  end
  local ahead, clock = place, w.clocks[caller] or now
  local due = math.max(clock, now) + place * w.even
  for other, line in pairs(w.lines) do
    if other ~= caller then
      local its = w.clocks[other] or now
      local first = (its < clock or its == clock and other < caller) and 1 or 0
      ahead = ahead + math.min(#line, math.max(0, math.ceil((due - math.max(its, now) + first) / w.even)))
    end
  end
  return ahead
end

local function spacing(w, ahead, others)
  local place = ahead % w.count
  if w.taken + place < w.burst then
    return 0
  end
  if not w.freed then
    local slots = redis.call('ZRANGE', w.slots, 0, -1, 'WITHSCORES')
    w.freed = {}
    for j = 2, #slots, 2 do
      w.freed[j / 2] = slots[j] - now
    end
  end
  local gap, slot = math.ceil(w.hold / (w.count - w.burst + 1)), w.taken + place - w.count
  local wait = w.hold - (w.count - place) * gap
  for i = math.max(slot, 0), w.taken - 1 do
    wait = math.max(wait, w.freed[i + 1] - (i - slot) * gap)
  end
  wait = wait + math.floor(ahead / w.count) * w.hold
  if others > 0 and w.taken >= w.burst then
    wait = math.max(wait, w.freed[w.taken] - w.hold + (ahead + 1) * (w.even - lateness))
  end
  return wait
end

local function waitIn(w, ticket, caller, arrived)
  local shared, ahead, others, wait = isShared(w, caller), 0, 0, w.least
  if w.waiting > 0 and shared then
    ahead, others = aheadByShare(w, ticket, caller, arrived), w.waiting - (w.places[ticket] and 1 or 0)
  elseif w.waiting > 0 then
    ahead = redis.call('ZRANK', w.queue, ticket) or redis.call('ZCOUNT', w.queue, '-inf', arrived)
  end
  -- The queue takes the slots in turn, round after round.
  local slot = w.taken + ahead % w.count - w.count
  if slot >= 0 then
    wait = math.max(wait, redis.call('ZRANGE', w.slots, slot, slot, 'WITHSCORES')[2] - now)
  end
  wait = wait + math.floor(ahead / w.count) * w.hold
  return shared and math.max(wait, spacing(w, ahead, others)) or wait
end

local function join(w, ticket, arrived)
  if redis.call('ZADD', w.queue, 'NX', arrived, ticket) == 1 then
    w.waiting, w.lines = w.waiting + 1, nil
  end
  redis.call('ZADD', w.seen, now, ticket)
  redis.call('PEXPIRE', w.queue, silence)
  redis.call('PEXPIRE', w.seen, silence)
end

local function setClock(w, caller, clock)
  w.known = w.known + (w.clocks[caller] and 0 or 1)
  w.clocks[caller], w.moved[caller] = clock, true
end

local function take(w, ticket, caller)
  redis.call('ZADD', w.slots, now + w.hold, ticket)
  w.taken, w.used = w.taken + 1, true
  if w.freed then
    w.freed[w.taken] = w.hold
  end
  setClock(w, caller, math.max(w.clocks[caller], now) + w.even)
end

local function close(w)
  if w.used then
    redis.call('PEXPIRE', w.slots, math.ceil(w.hold / 1000))
  end
  for caller in pairs(w.moved) do
    if redis.call('ZADD', w.callers, w.clocks[caller], caller) == 1 then
      redis.call('ZREMRANGEBYRANK', w.callers, 0, -mostCallers - 1)
    end
    redis.call('PEXPIRE', w.callers, math.ceil((lately + w.hold) / 1000))
  end
end

local windows = {}
for i = 1, #KEYS / 5 do
  windows[i] = open(i)
end

local function turn(ticket, arrived, patience)
  -- The command was sent again, and its first run took the slots.
  if redis.call('ZSCORE', windows[1].slots, ticket) then
    return 0
  end
  local wait, caller = 0, callerOf(ticket)
  for _, w in ipairs(windows) do
    if patience >= 0 and not w.clocks[caller] then
      setClock(w, caller, now)
    end
    -- A ticket queues for a window only once the one before has a slot for it.
    w.reached = wait == 0
    wait = math.max(wait, waitIn(w, ticket, caller, arrived))
  end
  for _, w in ipairs(windows) do
    if w.reached and wait > 0 and wait <= patience then
      join(w, ticket, arrived)
    elseif w.waiting > 0 then
      leave(w, ticket)
    end
    if wait == 0 and patience >= 0 then
      take(w, ticket, caller)
    end
  end
  return wait
end

local waits = {}
for i = 3 * #windows + 1, #ARGV, 3 do
  waits[#waits + 1] = turn(ARGV[i], now - ARGV[i + 1], tonumber(ARGV[i + 2]))
end
for _, w in ipairs(windows) do
  close(w)
end
return waits
