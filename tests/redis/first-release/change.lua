-- Changes limits other than by a request: refunds, settlements, stock, resets and permits.

local refunds = {}

-- `l.was` is the limit's line in the reply to the charge, from its life on.
function refunds.gcra(l, units)
  local _, _, added, rate_before, rate, s, ns, level = unpack(l.was)
  if added == 0 then return end
  local undrained, asked = less(level, times(max(rate, l.rate), since(s, ns))), times(units, l.window)
  l.level = less(l.level, above(asked, undrained) and undrained or asked)
  if l.undo and l.rate == rate and rate_before > 0 then l.rate = rate_before end
end

function refunds.window(l, units)
  local _, _, added, pooled, s, ns = unpack(l.was)
  if s ~= l.end_s or ns ~= l.end_ns then return end
  -- The rest of a lease may be from earlier blocks of the same window.
  local counted = l.block and units or min(units, added)
  l.count, l.other = max(l.count - counted, 0), max(l.other - min(units - counted, pooled), 0)
end

function refunds.counter(l, units)
  local _, _, added, _, s, ns = unpack(l.was)
  local next_s, next_ns = later(l, s, ns)
  units = min(units, added)
  if s == l.end_s and ns == l.end_ns then l.count = max(l.count - units, 0) end
  if next_s == l.end_s and next_ns == l.end_ns then l.other = max(l.other - units, 0) end
end

function refunds.log(l, units)
  local added, s, ns = l.was[3], l.charged[1], l.charged[2]
  if added == 0 or is_past(later(l, s, ns)) then return end
  local entry, kept = format('%d %d %d', s, ns, added), max(added - units, 0)
  local place = redis.call('LPOS', l.list, entry, 'RANK', -1)
  if not place then return end
  l.sum = l.sum - (added - kept)
  if kept == 0 then return redis.call('LREM', l.list, -1, entry) end
  redis.call('LSET', l.list, place, format('%d %d %d', s, ns, kept))
end

function refunds.interval(l)
  if l.last[1] == l.charged[1] and l.last[2] == l.charged[2] then l.last = { unpack(l.was, 8, 10) } end
end

function refunds.stock(l, units) l.count = max(l.count - min(units, l.was[3]), 0) end

local changes = {}

function changes.refund(l)
  l.was = numbers(l.was)
  local steps = open(l)
  if not values[l.at] or l.was[1] ~= l.life then return end
  refunds[l.kind](l, l.cost)
  steps.save(l)
end

function changes.force(l)
  -- Only a level can hold more than a double can say.
  open(l).charge(l, l.kind == 'gcra' and parsed(l.units) or l.cost)
  l.steps.save(l)
end

function changes.release(l)
  open(l)
  l.count = max(l.count - l.cost, 0)
  if values[l.at] then l.steps.save(l) end
end

function changes.set(l)
  open(l)
  l.count = l.cost
  l.steps.save(l)
end

-- A new life voids the refunds of earlier grants.
function changes.reset(l)
  open(l)
  if l.kind == 'log' then redis.call('DEL', l.list) end
  if l.kind == 'permits' then return redis.call('DEL', l.key) end
  l.life = l.life + 1
  keep(l, '', 0)
end

function changes.leave(l) redis.call('ZREM', KEYS[base + l.at], grant) end

-- A lease that has ended stays ended, since its permit may be another's by now.
function changes.renew(l)
  local key = KEYS[base + l.at]
  if (tonumber(redis.call('ZSCORE', key, grant)) or 0) <= real_ms then return end
  redis.call('ZADD', key, format('%d', real_ms + call.permit_ms), grant)
  redis.call('PEXPIRE', key, call.permit_ms, 'GT')
end

function changes.override(l)
  if not l.till then return redis.call('DEL', KEYS[base + l.at + 1]) end
  local ms = floor(roughly(up_to(l.till[1], l.till[2])) / 1e6) + spare_ms
  redis.call('SET', KEYS[base + l.at + 1], format('%d %d %d', l.own, l.till[1], l.till[2]), 'PX', format('%d', ms))
end

local row = call.rows[1]
local form = take(row)
for i, l in ipairs(form.limits) do
  l.cost = row[i + 2]
  changes[l.change](l)
end

-- An assignment cancels one that is still pending. `.` is no plan.
if form.assign == '.' then
  redis.call('DEL', KEYS[2])
elseif form.assign and is_past(form.from[1], form.from[2]) then
  redis.call('SET', KEYS[2], form.assign .. ' . 0 0')
elseif form.assign then
  redis.call('SET', KEYS[2], format('%s %s %d %d', assigned_plan(), form.assign, form.from[1], form.from[2]))
end
return once('')
