-- What the script starts from: its call, the time, and the values of its keys.
--
-- KEYS[1] remembers the reply for ARGV[1] milliseconds, so that a call which is sent again changes
-- nothing. ARGV[2] has the permits' lease, the time of a manual clock or -1, and the rows. The forms
-- follow. A time is seconds and nanoseconds, since the nanoseconds since 1970 do not fit a double.

local earlier_reply = redis.call('GET', KEYS[1])
if earlier_reply then return earlier_reply end

-- The row in hand: its keys follow KEYS[base], and these are their values.
local base, values, grant, plan, anchor
-- The limit that is being read, for an error to name.
local current

local permit_ms, now_s, now_ns, position = struct.unpack('<ddd', ARGV[2])
local clock = redis.call('TIME')
local real_s, real_ns = tonumber(clock[1]), tonumber(clock[2]) * 1000
local real_ms = real_s * 1000 + floor(real_ns / 1e6)
-- Redis expires keys by its own clock, which says nothing of a manual one.
local spare_ms = 86400000
if now_s < 0 then now_s, now_ns, spare_ms = real_s, real_ns, 1000 end

local MAX_COUNT, UNLIMITED = 9007199254740991, -1

-- Nanoseconds from the first time to the second, or 0.
local function between(from_s, from_ns, to_s, to_ns)
  local seconds, nanos = to_s - from_s, to_ns - from_ns
  if seconds < 9e6 then return max(seconds * 1e9 + nanos, 0) end
  return add(times(seconds - 1, 1e9), nanos + 1e9)
end

local function since(s, ns) return between(s, ns, now_s, now_ns) end
local function up_to(s, ns) return between(now_s, now_ns, s, ns) end
local function is_past(s, ns) return s < now_s or (s == now_s and ns <= now_ns) end

-- The time one window after another.
local function later(l, s, ns)
  ns = ns + l.window_ns
  return s + l.window_s + floor(ns / 1e9), fmod(ns, 1e9)
end

-- Converting numbers costs more than all the arithmetic, and most of them recur within a call. A
-- table that grows costs as much, so these start large enough.
local decimal = setmetatable(
  { [-1] = '-1', [0] = '0', [1] = '1', [2] = '2', [3] = '3', [4] = '4', [5] = '5', [6] = '6', [real_s] = clock[1] },
  { __index = function(known, from)
    known[from] = shown(from)
    return known[from]
  end })
local number = setmetatable({ [''] = false, ['0'] = 0, ['1'] = 1, ['2'] = 2, ['3'] = 3 },
  { __index = function(known, text)
    local value = parsed(text)
    known[text], decimal[value] = value, text
    return value
  end })

-- How many milliseconds a key must last that has something to remember for so many nanoseconds.
local function lifetime(nanos) return floor(roughly(nanos) / 1e6) + spare_ms end

-- Keeps a limit's state for so many nanoseconds, or for good, and returns it.
local function keep(l, state, nanos)
  local ms, text = nanos and lifetime(nanos), decimal[l.life] .. ' ' .. state
  -- A reset must be remembered for as long as grants from before it may end.
  if ms and l.life > 0 then ms = max(ms, 86400000) end
  if ms and ms < 1e14 then
    redis.call('SET', l.key, text, 'PX', format('%d', ms))
  else
    redis.call('SET', l.key, text)
  end
  return state
end

