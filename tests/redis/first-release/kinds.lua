-- Each kind of limit. `read` brings its stored numbers up to now, `room` says whether a cost fits,
-- `charge` adds one, `save` stores it, and `show` gives the numbers that the reply carries, unless
-- `save` has returned them. Waits and statuses are worked out from those by the client.

local function has_room(l, used, cost) return l.max == UNLIMITED or used + cost <= l.max end

-- The end of the window that holds now.
local function window_end(l)
  if l.ends then
    for i = 2, #l.ends do
      if now_s < l.ends[i] then return l.ends[i], 0 end
    end
  end
  if l.window_ns == 0 then return now_s - fmod(now_s, l.window_s) + l.window_s, 0 end
  local now = since(0, 0)
  local stop = times(max(floor(roughly(now) / roughly(l.window)) - 1, 0), l.window)
  while not above(stop, now) do stop = add(stop, l.window) end
  local text = '000000000' .. shown(stop)
  return tonumber(text:sub(1, -10)), tonumber(text:sub(-9))
end

-- Reads a window's end and counts. Returns whether that window is over. One that lies too far
-- ahead, after a step back of the clock, becomes the present one.
local function read_window(l, s, ns, count, other)
  l.end_s, l.end_ns, l.count, l.other = s or 0, ns or 0, count or 0, other or 0
  l.is_new = is_past(l.end_s, l.end_ns)
  if l.is_new then return true end
  if l.end_s > (l.ends and l.ends[#l.ends] or now_s + 2 * l.window_s + 2) then
    l.end_s, l.end_ns = window_end(l)
    l.repaired = true
  end
end

local function show_window(l)
  return decimal[l.end_s] .. ' ' .. decimal[l.end_ns] .. ' ' .. decimal[l.count] .. ' ' .. decimal[l.other]
end

-- The key of a window that goes on expires when it should already.
local function save_window(l, s, ns)
  local state = show_window(l)
  if l.is_new or l.repaired then return keep(l, state, up_to(s, ns)) end
  redis.call('SET', l.key, decimal[l.life] .. ' ' .. state, 'KEEPTTL')
  return state
end

local function add_to_count(l, cost)
  l.added = cost < MAX_COUNT - l.count and cost or MAX_COUNT - l.count
  l.count = l.count + l.added
end

local function nothing() end

local kinds = {}

function kinds.size()
  return { read = nothing, charge = nothing, save = nothing, show = function() return '' end,
    room = function(l, cost) return has_room(l, 0, cost) end }
end

-- The level is in units times the window's nanoseconds, and `rate` of it drains each nanosecond.
function kinds.gcra()
  local now = format(' %d %d ', now_s, now_ns)
  local function show(l) return decimal[l.rate] .. now .. shown(l.level) end
  return {
    read = function(l, rate, s, ns, level)
      l.rate = rate or 0
      l.level = rate and less(level, times(rate, since(s, ns))) or 0
      l.repaired = rate and s > now_s + 1
      l.own_rate = l.max
      if l.burst and l.max > 0 then l.max = l.burst end
    end,
    room = function(l, cost)
      if l.max == UNLIMITED then return true end
      return cost <= l.max and not above(l.level, times(l.max - cost, l.window))
    end,
    left = function(l) return l.max - roughly(l.level) / roughly(l.window) end,
    charge = function(l, cost)
      if l.max == UNLIMITED or (l.max == 0 and l.level == 0) then return end
      -- An undo puts this rate back.
      l.pooled = l.rate
      if l.max > 0 then
        -- Rounded down as in the process.
        local rate, scale = l.own_rate, 1
        while rate >= 131072 do rate, scale = (rate - fmod(rate, 10)) / 10, scale * 10 end
        l.rate = rate * scale
      end
      l.level, l.added = add(l.level, times(cost, l.window)), 1
    end,
    save = function(l) return keep(l, show(l), roughly(l.level) / max(l.rate, 1)) end,
    show = show,
  }
end

-- Fixed windows and calendar periods. `other` is what a boost's pool has paid.
function kinds.window()
  local function pool(l)
    if l.max == UNLIMITED then return end
    local lapses_before_end = less(l.window, between(0, 0, l.boost[1], l.boost[2]))
    if above(up_to(l.end_s, l.end_ns), lapses_before_end) then return l.max * (l.boost[3] - 1) end
  end
  return {
    read = function(l, s, ns, count, other)
      if read_window(l, s, ns, count, other) then
        l.count, l.other, l.end_s, l.end_ns = 0, 0, window_end(l)
      end
    end,
    room = function(l, cost)
      local extra = l.boost and pool(l)
      if not extra then return has_room(l, l.count, cost) end
      return cost <= MAX_COUNT and l.other - extra + cost <= l.max - l.count
    end,
    left = function(l) return l.max - l.count end,
    charge = function(l, cost)
      if l.boost then
        l.pooled = min(cost, max((pool(l) or 0) - l.other, 0))
        l.other = l.other + l.pooled
      end
      add_to_count(l, cost - l.pooled)
    end,
    save = function(l) return save_window(l, l.end_s, l.end_ns) end,
    show = show_window,
  }
end

-- `other` is the previous window's count.
function kinds.counter()
  return {
    read = function(l, s, ns, count, other)
      if not read_window(l, s, ns, count, other) then return end
      local next_s, next_ns = later(l, l.end_s, l.end_ns)
      l.other = is_past(next_s, next_ns) and 0 or l.count
      l.count, l.end_s, l.end_ns = 0, window_end(l)
    end,
    room = function(l, cost)
      if l.max == UNLIMITED then return true end
      local room, left = l.max - l.count - cost, up_to(l.end_s, l.end_ns)
      if above(left, l.window) then left = l.window end
      return room >= 0 and above(times(room + 1, l.window), times(l.other, left))
    end,
    charge = add_to_count,
    save = function(l) return save_window(l, later(l, l.end_s, l.end_ns)) end,
    show = show_window,
  }
end

-- The entries are a list under a key of their own, and the state is their sum.
function kinds.log()
  -- Calls `visit` with the entries from `first` on, until it returns true.
  local function walk(l, first, visit)
    local count = 4
    repeat
      local entries = redis.call('LRANGE', l.list, first, first + count - 1)
      for _, entry in ipairs(entries) do
        if visit(unpack(numbers(entry))) then return end
      end
      local is_last = #entries < count
      first, count = first + count, min(2 * count, 1024)
    until is_last
  end
  local function newest(l) return numbers(redis.call('LINDEX', l.list, -1) or '0 0') end
  return {
    read = function(l, sum)
      l.list, l.sum, l.expired, l.blocker = KEYS[base + l.at + 2], sum or 0, 0, nil
      if not sum then return end
      walk(l, 0, function(s, ns, units)
        if not is_past(later(l, s, ns)) then return true end
        l.sum, l.expired = l.sum - units, l.expired + 1
      end)
    end,
    room = function(l, cost)
      if has_room(l, l.sum, cost) then return true end
      local excess = l.sum + cost - l.max
      if cost > l.max then return false end
      walk(l, l.expired, function(s, ns, units)
        excess, l.blocker = excess - units, format('%d %d', s, ns)
        return excess <= 0
      end)
    end,
    charge = function(l, cost)
      if l.max == UNLIMITED then return end
      l.added = min(cost, 4294967295)
      l.entry, l.sum = format('%d %d %d', now_s, now_ns, l.added), l.sum + l.added
    end,
    save = function(l)
      if l.expired > 0 then redis.call('LTRIM', l.list, l.expired, -1) end
      if l.entry then redis.call('RPUSH', l.list, l.entry) end
      l.expired, l.entry = 0, nil
      keep(l, format('%d', l.sum), l.window)
      -- The list and its sum expire together, so that neither is read without the other.
      redis.call('PEXPIREAT', l.list, format('%d', redis.call('PEXPIRETIME', l.key)))
    end,
    show = function(l)
      local last = newest(l)
      return format('%d %d %d ', l.sum, last[1], last[2]) .. (l.blocker or '')
    end,
  }
end

-- For an interval, `max` is the pause and `window` the longest on any plan.
function kinds.interval()
  return {
    read = function(l, s, ns, is_used)
      l.last = { s or 0, ns or 0, is_used or 0 }
      if l.last[1] > now_s + 1 then l.last, l.repaired = { now_s, now_ns, 1 }, true end
      l.before = l.last
    end,
    room = function(l)
      return l.last[3] == 0 or not above(between(0, 0, l.max[1], l.max[2]), since(l.last[1], l.last[2]))
    end,
    charge = function(l) l.last = { now_s, now_ns, 1 } end,
    save = function(l) keep(l, format('%d %d %d', unpack(l.last)), l.window) end,
    show = function(l) return format('%d %d %d ', unpack(l.last)) .. format('%d %d %d', unpack(l.before)) end,
  }
end

function kinds.stock()
  return {
    read = function(l, held) l.count = held or 0 end,
    room = function(l, cost) return has_room(l, l.count, cost) end,
    charge = add_to_count,
    save = function(l) keep(l, format('%d', l.count), l.count == 0 and 0 or nil) end,
    show = function(l) return format('%d', l.count) end,
  }
end

-- A sorted set of grants, by when their leases end on the server's own clock.
function kinds.permits()
  return {
    read = function(l) l.count = redis.call('ZCOUNT', l.key, format('(%d', real_ms), '+inf') end,
    room = function(l) return has_room(l, l.count, 1) end,
    charge = function(l) l.count = l.count + 1 end,
    save = function(l)
      redis.call('ZREMRANGEBYSCORE', l.key, '-inf', format('%d', real_ms))
      redis.call('ZADD', l.key, format('%d', real_ms + call.permit_ms), grant)
      if redis.call('PTTL', l.key) < call.permit_ms then redis.call('PEXPIRE', l.key, call.permit_ms) end
    end,
    show = function(l) return format('%d', l.count) end,
  }
end
