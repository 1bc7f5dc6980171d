-- Decides a request: reads every limit, and charges all or none. Its `mode` is `peek`, `check`, or
-- `denied` for a check that a queue or a limit in another slot has denied.
--
-- The reply is the time, the plan and the anchor, and then a line for each limit: 0 if it admits,
-- 1 if it was charged or 2 if its rule refuses; its life; the cost; what its count and its pool took
-- of that; and its state. If it is closed or overridden, a `|`, the end of the closing and the
-- override follow. Returns also whether it charged.
local function decide(form)
  local limits, admits = form.limits, true
  for i = 1, #limits do
    local l, cost = limits[i], limits[i].cost
    current, l.key = l, KEYS[base + l.at]
    local steps = open(l)
    local is_within = steps.admits(l, cost)
    -- A lease takes more than it needs, but beyond `urgent` less and less as the limit nears.
    if l.block and is_within then
      local left = l.max == UNLIMITED and MAX_COUNT or floor(steps.left(l))
      cost = max(cost, min(l.urgent, left), min(l.block, floor(left / 16)))
    end
    l.cost, l.fits = cost, is_within
    admits = admits and (l.shadow or (is_within and not l.closed))
  end

  local charges = admits and form.mode == 'check'
  local reply = decimal[now_s] .. ' ' .. decimal[now_ns] .. ' ' .. decimal[plan] .. ' ' .. decimal[anchor or -1]
  for i = 1, #limits do
    local l = limits[i]
    local steps, is_charged = l.steps, charges and l.fits and not l.closed
    if is_charged then
      steps.charge(l, l.cost)
    elseif form.mode ~= 'peek' then
      if steps.denied then steps.denied(l) end
      if l.lockout and not l.fits and not l.closed
          and (l.kind == 'interval' or l.cost <= l.max * (l.boost and l.boost[3] or 1)) then
        set_closing(l, l.lockout)
      end
    end
    local state = (is_charged or l.repaired) and steps.save(l) or steps.show(l)
    reply = reply .. (is_charged and '\n1 ' or l.fits and '\n0 ' or '\n2 ') .. decimal[l.life] .. ' '
      .. decimal[l.cost] .. ' ' .. decimal[l.added] .. ' ' .. decimal[l.pooled] .. ' ' .. state
    if l.closed or l.overridden then
      reply = reply .. format('|%d %d ', unpack(l.closed or { 0, 0 })) .. (l.overridden or '')
    end
  end
  return reply, charges
end

