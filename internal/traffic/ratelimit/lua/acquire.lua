-- For each request in order, takes a slot in every window if the request's turn has come,
-- or else keeps its place in the queue. Times are in microseconds, on Redis's clock.
-- window.go and fairness.go follow the same rules under the same names, and give the reasons.
-- KEYS     five for each window:
--            pause    exists while the window is paused
--            slots    the requests that have a slot, scored by when it is free again
--            queue    the requests that wait, scored by arrival
--            seen     the same requests, scored by abandonedAfterMs before each loses its place
--            callers  the recent callers, scored by their virtual clocks
-- ARGV     three for each window: its number of slots, how long a slot stays taken,
--          and the least wait that the pod knows of by itself
-- ARGV     then how late the distance to Redis can make a request for its turn
-- ARGV     then how many waiting requests only renew their places, and two for each: its name,
--          and how long it has waited
-- ARGV     then three for each request that asks: its name, which is "ID CALLER", how long it has
--          waited, and its timeout. With a timeout below zero, the request only leaves the queue.
-- Returns for each request that asks 0 if it has its slots, or else the time until its turn.
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]

-- A request whose place has not been renewed for this many milliseconds has lost its pod.
local placeTTL = 4000
-- Pods of every release drop a request this many milliseconds after its score in the seen key.
local abandonedAfterMs = 2000
local seenScore = now + (placeTTL - abandonedAfterMs) * 1000
-- These three equal the Go constants of the same names.
local callerTTL = 3600 * 1000000
local maxCallers = 64
local lateAllowance = 10000

local windowCount = #KEYS / 5
local lateness = tonumber(ARGV[3 * windowCount + 1])
local renewalCount = tonumber(ARGV[3 * windowCount + 2])
local firstRenewal = 3 * windowCount + 3
local firstAttempt = firstRenewal + 2 * renewalCount

-- Returns nil for a request from a pod of the first release, whose name is only an ID.
local function callerOf(request)
  return string.match(request, ' (.+)')
end

-- Returns how many of a sorted list of arrivals are before the given one.
local function countEarlier(arrivals, arrived)
  local low = 0
  local high = #arrivals
  while low < high do
    local middle = math.ceil((low + high) / 2)
    if arrivals[middle] < arrived then
      low = middle
    else
      high = middle - 1
    end
  end
  return low
end

-- Takes a request out of the queue, if it is there.
local function leave(w, request)
  local removed = redis.call('ZREM', w.queue, request) == 1
  redis.call('ZREM', w.seen, request)
  if not removed then
    return
  end
  w.waiting = w.waiting - 1
  if w.arrivals then
    local arrivals = w.arrivals[callerOf(request)]
    table.remove(arrivals, countEarlier(arrivals, w.arrivalOf[request]) + 1)
    w.arrivalOf[request] = nil
  end
end

-- Renews the places of the requests that do not ask, in the i-th window.
-- Every waiting request belongs in the first window's queue, so it gets its place there back if Redis has lost it.
local function renewPlaces(w, i)
  local queue = {}
  local seen = {}
  for j = 1, renewalCount do
    local request = ARGV[firstRenewal + 2 * j - 2]
    queue[2 * j - 1] = now - ARGV[firstRenewal + 2 * j - 1]
    queue[2 * j] = request
    seen[2 * j - 1] = seenScore
    seen[2 * j] = request
  end
  if i == 1 then
    redis.call('ZADD', w.queue, 'NX', unpack(queue))
    redis.call('ZADD', w.seen, unpack(seen))
  else
    redis.call('ZADD', w.seen, 'XX', unpack(seen))
  end
  w.placesRenewed = true
end

-- Reads the i-th window, renews its places, and drops its free slots and abandoned requests.
local function loadWindow(i)
  local w = {
    pause = KEYS[5 * i - 4],
    slots = KEYS[5 * i - 3],
    queue = KEYS[5 * i - 2],
    seen = KEYS[5 * i - 1],
    callers = KEYS[5 * i],
    count = tonumber(ARGV[3 * i - 2]),
    slotDuration = tonumber(ARGV[3 * i - 1]),
    clocks = {},
    changedClocks = {},
  }
  w.evenGap = math.max(1, math.floor(w.slotDuration / w.count))
  w.burst = math.ceil(w.count / 3)
  local paused = redis.call('PTTL', w.pause) * 1000
  w.minWait = math.max(ARGV[3 * i], paused)

  if renewalCount > 0 then
    renewPlaces(w, i)
  end
  redis.call('ZREMRANGEBYSCORE', w.slots, '-inf', now)
  w.taken = redis.call('ZCARD', w.slots)
  w.waiting = redis.call('ZCARD', w.queue)
  if w.waiting > 0 then
    local abandoned = redis.call('ZRANGEBYSCORE', w.seen, '-inf', now - abandonedAfterMs * 1000)
    for _, request in ipairs(abandoned) do
      leave(w, request)
    end
  end

  local callers = redis.call('ZRANGEBYSCORE', w.callers, now - callerTTL, '+inf', 'WITHSCORES')
  for j = 1, #callers, 2 do
    w.clocks[callers[j]] = tonumber(callers[j + 1])
  end
  w.callerCount = #callers / 2
  return w
end

-- Reads the queue into these fields, which join and leave then keep up to date:
--   arrivals       for each caller, when its waiting requests arrived, in order
--   arrivalOf      for each waiting request, when it arrived
--   hasCallerless  whether a waiting request names no caller
local function loadQueue(w)
  w.arrivals = {}
  w.arrivalOf = {}
  w.hasCallerless = false
  local queue = redis.call('ZRANGE', w.queue, 0, -1, 'WITHSCORES')
  for j = 1, #queue, 2 do
    local request = queue[j]
    local caller = callerOf(request)
    if caller then
      local arrivals = w.arrivals[caller] or {}
      w.arrivals[caller] = arrivals
      w.arrivalOf[request] = tonumber(queue[j + 1])
      arrivals[#arrivals + 1] = w.arrivalOf[request]
    else
      w.hasCallerless = true
    end
  end
end

-- Reports whether the caller goes by fair queuing, rather than in order of arrival. If it does, and
-- there is a queue, the queue has been loaded.
local function usesFairQueuing(w, caller)
  local otherCallers = w.callerCount - (w.clocks[caller] and 1 or 0)
  if otherCallers <= 0 then
    return false
  end
  if w.waiting == 0 then
    return true
  end
  if not w.arrivals then
    loadQueue(w)
  end
  -- Pods of the first release name no caller and go by arrival. While one of their requests
  -- waits, everyone goes by arrival, or two requests could each wait for the other.
  return not w.hasCallerless
end

-- Returns how many waiting requests go before this one, by their callers' clocks.
local function countAhead(w, request, caller, arrived)
  -- A request that is not in the queue is given the place that it would have.
  local ownAhead = countEarlier(w.arrivals[caller] or {}, w.arrivalOf[request] or arrived + 1)
  local clock = w.clocks[caller] or now
  local due = math.max(clock, now) + ownAhead * w.evenGap
  local ahead = ownAhead
  for other, arrivals in pairs(w.arrivals) do
    if other ~= caller then
      local otherClock = w.clocks[other] or now
      local headStart = due - math.max(otherClock, now)
      local otherWinsTie = otherClock < clock or (otherClock == clock and other < caller)
      if otherWinsTie then
        headStart = headStart + 1
      end
      local dueEarlier = math.max(0, math.ceil(headStart / w.evenGap))
      ahead = ahead + math.min(#arrivals, dueEarlier)
    end
  end
  return ahead
end

-- Returns how often others use a request's slot first, and the slot's rank among those
-- that are taken, from 0. The rank is negative for a slot that is free.
local function slotFor(w, ahead)
  local free = w.count - w.taken
  return math.floor(ahead / w.count), ahead % w.count - free
end

-- Returns the time until the limit and any pause allow a request that has so many others ahead of it.
local function waitForSlot(w, ahead)
  local wait = w.minWait
  local rounds, slot = slotFor(w, ahead)
  if slot >= 0 then
    local freeAt = redis.call('ZRANGE', w.slots, slot, slot, 'WITHSCORES')[2]
    wait = math.max(wait, freeAt - now)
  end
  return wait + rounds * w.slotDuration
end

-- Reads into w.freeIn how long it is until each taken slot is free, soonest first.
local function loadSlots(w)
  local slots = redis.call('ZRANGE', w.slots, 0, -1, 'WITHSCORES')
  w.freeIn = {}
  for j = 2, #slots, 2 do
    w.freeIn[j / 2] = slots[j] - now
  end
end

-- Returns the least wait in a window that has several callers, which spreads out the slots beyond a first burst.
local function waitForSpacing(w, ahead, othersWait)
  local placeInRound = ahead % w.count
  if w.taken + placeInRound < w.burst then
    return 0
  end
  if not w.freeIn then
    loadSlots(w)
  end

  local maxGap = math.ceil(w.slotDuration / (w.count - w.burst + 1))
  local rounds, slot = slotFor(w, ahead)
  local wait = w.slotDuration - (w.count - placeInRound) * maxGap
  for i = math.max(slot, 0), w.taken - 1 do
    wait = math.max(wait, w.freeIn[i + 1] - (i - slot) * maxGap)
  end
  wait = wait + rounds * w.slotDuration

  if othersWait and w.taken >= w.burst then
    -- The gap counts from when the last slot could have been taken, or every gap would grow by the lateness.
    local sinceLastTaken = w.slotDuration - w.freeIn[w.taken] + lateness
    wait = math.max(wait, (ahead + 1) * (w.evenGap - lateAllowance) - sinceLastTaken)
  end
  return wait
end

-- Returns the time until a request's turn in one window.
local function waitFor(w, request, caller, arrived)
  local ahead = 0
  if not usesFairQueuing(w, caller) then
    if w.waiting > 0 then
      ahead = redis.call('ZRANK', w.queue, request) or redis.call('ZCOUNT', w.queue, '-inf', arrived)
    end
    return waitForSlot(w, ahead)
  end

  local othersWait = false
  if w.waiting > 0 then
    ahead = countAhead(w, request, caller, arrived)
    local isQueued = w.arrivalOf[request] ~= nil
    othersWait = w.waiting > 1 or not isQueued
  end
  local wait = waitForSlot(w, ahead)
  return math.max(wait, waitForSpacing(w, ahead, othersWait))
end

-- Puts a request in the queue unless it is there already, and renews its place.
local function join(w, request, caller, arrived)
  local added = redis.call('ZADD', w.queue, 'NX', arrived, request) == 1
  redis.call('ZADD', w.seen, seenScore, request)
  w.placesRenewed = true
  if not added then
    return
  end
  w.waiting = w.waiting + 1
  if w.arrivals then
    local arrivals = w.arrivals[caller] or {}
    w.arrivals[caller] = arrivals
    table.insert(arrivals, countEarlier(arrivals, arrived) + 1, arrived)
    w.arrivalOf[request] = arrived
  end
end

-- Sets a caller's clock in w only. saveWindow writes it to Redis.
local function setClock(w, caller, clock)
  if not w.clocks[caller] then
    w.callerCount = w.callerCount + 1
  end
  w.clocks[caller] = clock
  w.changedClocks[caller] = true
end

-- Gives a request a slot, and counts it against the caller.
local function take(w, request, caller)
  redis.call('ZADD', w.slots, now + w.slotDuration, request)
  w.taken = w.taken + 1
  w.slotsChanged = true
  if w.freeIn then
    w.freeIn[w.taken] = w.slotDuration
  end
  setClock(w, caller, math.max(w.clocks[caller], now) + w.evenGap)
end

-- Writes what need only be written once for all the requests: the clocks, and the keys' expiry.
local function saveWindow(w)
  if w.placesRenewed then
    redis.call('PEXPIRE', w.queue, placeTTL)
    redis.call('PEXPIRE', w.seen, placeTTL)
  end
  if w.slotsChanged then
    redis.call('PEXPIRE', w.slots, math.ceil(w.slotDuration / 1000))
  end
  for caller in pairs(w.changedClocks) do
    local isNew = redis.call('ZADD', w.callers, w.clocks[caller], caller) == 1
    if isNew then
      redis.call('ZREMRANGEBYRANK', w.callers, 0, -maxCallers - 1)
    end
    redis.call('PEXPIRE', w.callers, math.ceil((callerTTL + w.slotDuration) / 1000))
  end
end

-- Runs one request against all the windows, and returns 0 or the time until its turn.
local function tryAcquire(windows, request, arrived, timeout)
  if redis.call('ZSCORE', windows[1].slots, request) then
    -- The command was sent again, and its first run took the slots.
    return 0
  end
  local caller = callerOf(request)
  local onlyLeaves = timeout < 0

  local wait = 0
  for _, w in ipairs(windows) do
    if not onlyLeaves and not w.clocks[caller] then
      setClock(w, caller, now)
    end
    -- A request queues for a window only once the earlier windows have a slot for it.
    w.earlierHaveSlots = wait == 0
    wait = math.max(wait, waitFor(w, request, caller, arrived))
  end

  local willWait = wait > 0 and wait <= timeout
  for _, w in ipairs(windows) do
    if willWait and w.earlierHaveSlots then
      join(w, request, caller, arrived)
    elseif w.waiting > 0 then
      leave(w, request)
    end
    if wait == 0 and not onlyLeaves then
      take(w, request, caller)
    end
  end
  return wait
end

local windows = {}
for i = 1, windowCount do
  windows[i] = loadWindow(i)
end
local waits = {}
for i = firstAttempt, #ARGV, 3 do
  local arrived = now - ARGV[i + 1]
  local timeout = tonumber(ARGV[i + 2])
  waits[#waits + 1] = tryAcquire(windows, ARGV[i], arrived, timeout)
end
for _, w in ipairs(windows) do
  saveWindow(w)
end
return waits
