-- Changes one limit other than by a request, or what is stored for a customer.

-- A refund has the receipt of its charge in `was`.
local function make_refunds()
  local refunds = {}

  function refunds.gcra(l, was, units)
    local drained = times(max(was.rate, l.rate), since(was.at[1], was.at[2]))
    local undrained, asked = less(parsed(was.level), drained), times(units, l.window)
    l.level = less(l.level, above(asked, undrained) and undrained or asked)
  end

  function refunds.window(l, was, units)
    if was.till[1] ~= l.end_s or was.till[2] ~= l.end_ns then return end
    local counted = min(units, was.added)
    l.count, l.other = max(l.count - counted, 0), max(l.other - min(units - counted, was.pooled), 0)
  end

  function refunds.counter(l, was, units)
    local s, ns = unpack(was.till)
    local next_s, next_ns = later(l, s, ns)
    units = min(units, was.added)
    if s == l.end_s and ns == l.end_ns then l.count = max(l.count - units, 0) end
    if next_s == l.end_s and next_ns == l.end_ns then l.other = max(l.other - units, 0) end
  end

  function refunds.log(l, was, units) l.steps.refund(l, was, units) end

  function refunds.interval(l, was)
    if l.last[1] ~= was.at[1] or l.last[2] ~= was.at[2] then return end
    l.last = { was.till[1], was.till[2], was.rate }
  end

  function refunds.stock(l, was, units) l.count = max(l.count - min(units, was.added), 0) end

  return refunds
end

local function make_changes()
  local changes, refunds = {}, nil

  function changes.refund(l)
    local steps = open(l)
    if not values[l.at] or l.was.life ~= l.life then return end
    refunds = refunds or make_refunds()
    refunds[l.kind](l, l.was, l.cost)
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

  -- A new life voids the refunds of earlier grants. It reads little, so it mends a damaged key.
  function changes.reset(l)
    if values[l.closings] then set_closing(l, nil) end
    if l.kind == 'log' then redis.call('UNLINK', KEYS[base + l.at + 2]) end
    if l.kind == 'permits' then return redis.call('UNLINK', l.key) end
    l.life = tonumber((values[l.at] or ''):match('^%d+') or 0) + 1
    keep(l, '', 0)
  end

  function changes.pause(l) set_closing(l, l.length) end

  function changes.leave(l) redis.call('ZREM', l.key, grant) end

  -- A lease that has ended stays ended, since its permit may be another's by now.
  function changes.renew(l)
    if (tonumber(redis.call('ZSCORE', l.key, grant)) or 0) <= real_ms then return end
    redis.call('ZADD', l.key, format('%d', real_ms + permit_ms), grant)
    redis.call('PEXPIRE', l.key, permit_ms, 'GT')
  end

  -- One with no end has no expiry either, or a `volatile` policy could evict it.
  function changes.override(l)
    local key = KEYS[base + l.at + 1]
    if not l.own then return redis.call('DEL', key) end
    local text = format('%d %d %d', l.own, l.till[1], l.till[2])
    if l.endless then return redis.call('SET', key, text) end
    redis.call('SET', key, text, 'PX', format('%d', lifetime(up_to(l.till[1], l.till[2]))))
  end

  function changes.store(form)
    if form.value then redis.call('SET', KEYS[base + 1], form.value) else redis.call('DEL', KEYS[base + 1]) end
  end

  -- An assignment cancels one that is still pending.
  function changes.assign(form)
    local s, ns = unpack(form.from)
    local text = is_past(s, ns) and form.plan .. ' . 0 0' or format('%s %s %d %d', assigned_plan(), form.plan, s, ns)
    redis.call('SET', KEYS[base + 1], text)
  end

  return changes
end

local changes
local function change(form)
  changes = changes or make_changes()
  local l = form.limits[1]
  if l then current, l.key, l.is_changed = l, KEYS[base + l.at], true end
  changes[form.change](l or form)
  -- Doing these twice does no harm, so there is no need to remember them.
  return '', form.change ~= 'leave' and form.change ~= 'renew'
end

