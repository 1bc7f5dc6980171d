-- Each kind of limit. `read` brings its stored numbers up to now, `admits` says whether a cost fits,
-- `charge` adds one, `save` stores it, and `show` gives the numbers that the reply carries, unless
-- `save` has returned them. Waits and statuses are worked out from those by the client.

local function fits(l, used, cost) return l.max == UNLIMITED or used + cost <= l.max end

-- The end of the period in UTC that holds now. Ordinary periods run from 1970, or its first Monday.
local function period_end(l)
  local from = l.anchored and anchor or l.window_s == 7 * 86400 and 4 * 86400 or 0
  if l.months == 0 then return now_s - (now_s - from) % l.window_s + l.window_s end

  -- The first day of a month. Both are counted from January 1970.
  local function first_day_of(month)
    -- Years that start in March put the leap day last.
    local since_march = month + 1970 * 12 - 2
    local year = floor(since_march / 12)
    return year * 365 + floor(year / 4) - floor(year / 100) + floor(year / 400)
      + floor((153 * (since_march % 12) + 2) / 5) - 719468
  end

  local function month_of(s)
    local day = floor(s / 86400)
    local month = floor(day * 4800 / 146097) + 1
    while first_day_of(month) > day do month = month - 1 end
    return month
  end

  local first = month_of(from)
  local function start_in(month)
    local day = first_day_of(month) + floor(from / 86400) - first_day_of(first)
    return min(day, first_day_of(month + 1) - 1) * 86400 + from % 86400
  end
  local latest = first + floor((month_of(now_s) - first) / l.months) * l.months
  return start_in(latest) > now_s and start_in(latest) or start_in(latest + l.months)
end

-- The end of the window that holds now.
local function window_end(l)
  if l.ends then
    for i = 2, #l.ends do
      if now_s < l.ends[i] then return l.ends[i], 0 end
    end
  end
  if l.months >= 0 then return period_end(l), 0 end
  if l.anchored then return later(l, now_s, now_ns) end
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
  l.is_new = is_past(l.end_s, l.end_ns) or (l.anchored and l.count == 0)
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
    admits = function(l, cost) return fits(l, 0, cost) end }
end

-- The level is in units times the window's nanoseconds, and `rate` of it drains each nanosecond.
function kinds.gcra()
  local now = format(' %d %d ', now_s, now_ns)
  local function show(l) return decimal[l.rate] .. now .. shown(l.level) end
  -- The rate in force, rounded down as in the process.
  local function own_rate(l)
    local rate, scale = l.own_rate, 1
    while rate >= 131072 do rate, scale = (rate - fmod(rate, 10)) / 10, scale * 10 end
    return rate * scale
  end
  return {
    read = function(l, rate, s, ns, level)
      l.rate = rate or 0
      l.level = rate and less(level, times(rate, since(s, ns))) or 0
      l.repaired = rate and s > now_s + 1
      l.own_rate = l.max
      if l.burst and l.max > 0 then l.max = l.burst end
    end,
    admits = function(l, cost)
      if l.max == UNLIMITED then return true end
      return cost <= l.max and not above(l.level, times(l.max - cost, l.window))
    end,
    -- A check that charges nothing still makes the level drain at the rate in force.
    denied = function(l)
      if l.level == 0 or l.max <= 0 or l.rate == own_rate(l) then return end
      l.rate, l.repaired = own_rate(l), true
    end,
    left = function(l) return l.max - roughly(l.level) / roughly(l.window) end,
    charge = function(l, cost)
      if l.max == UNLIMITED or (l.max == 0 and l.level == 0) then return end
      if l.max > 0 then l.rate = own_rate(l) end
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
      -- The script knows no time zones, so it is sent the periods around the likely time.
      if l.ends and (now_s < l.ends[1] or now_s >= l.ends[#l.ends]) then error('?time ' .. now_s, 0) end
      if read_window(l, s, ns, count, other) then
        l.count, l.other, l.end_s, l.end_ns = 0, 0, window_end(l)
      end
    end,
    admits = function(l, cost)
      local extra = l.boost and pool(l)
      if not extra then return fits(l, l.count, cost) end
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
    admits = function(l, cost)
      if l.max == UNLIMITED then return true end
      local spare, left = l.max - l.count - cost, up_to(l.end_s, l.end_ns)
      if above(left, l.window) then left = l.window end
      return spare >= 0 and above(times(spare + 1, l.window), times(l.other, left))
    end,
    charge = add_to_count,
    save = function(l) return save_window(l, later(l, l.end_s, l.end_ns)) end,
    show = show_window,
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
    admits = function(l)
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
    admits = function(l, cost) return fits(l, l.count, cost) end,
    charge = add_to_count,
    save = function(l) keep(l, format('%d', l.count), l.count == 0 and 0 or nil) end,
    show = function(l) return format('%d', l.count) end,
  }
end

-- A sorted set of grants, by when their leases end on the server's own clock.
function kinds.permits()
  return {
    read = function(l) l.count = redis.call('ZCOUNT', l.key, format('(%d', real_ms), '+inf') end,
    admits = function(l) return fits(l, l.count, 1) end,
    charge = function(l) l.count = l.count + 1 end,
    save = function(l)
      -- A server that died may have left a great many, so they go a few at a time.
      local lapsed = min(redis.call('ZCOUNT', l.key, '-inf', format('%d', real_ms)), 100)
      if lapsed > 0 then redis.call('ZREMRANGEBYRANK', l.key, 0, lapsed - 1) end
      redis.call('ZADD', l.key, format('%d', real_ms + permit_ms), grant)
      if redis.call('PTTL', l.key) < permit_ms then redis.call('PEXPIRE', l.key, permit_ms) end
    end,
    show = function(l) return format('%d', l.count) end,
  }
end

