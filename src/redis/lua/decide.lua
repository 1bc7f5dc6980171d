-- Decides a request: reads every limit, and charges all or none. A peek charges none.
--
-- The reply is the time and the plan, and then a line for each limit: 0 if it has room, 1 if it
-- was charged or 2 if it refuses; the max in force; its life; the cost; what its count and its pool
-- took of that, or for a rate 1 and the rate before; and its state.

local admits = true
for _, l in ipairs(call.limits) do
  local steps = open(l)
  l.verdict = steps.room(l, l.cost) and 0 or 2
  admits = admits and (l.verdict == 0 or l.shadow)
  -- A lease takes more than it needs, but less and less as the limit nears.
  if l.block and l.verdict == 0 then
    l.cost = max(l.cost, l.max == UNLIMITED and l.block or min(l.block, floor(steps.left(l) / 16)))
  end
end

local charges = admits and call.charge
local reply = { format('%d %d %d', now_s, now_ns, plan) }
for i, l in ipairs(call.limits) do
  if charges and l.verdict == 0 then
    l.verdict = 1
    l.steps.charge(l, l.cost)
  end
  if l.verdict == 1 or l.repaired then l.steps.save(l) end
  reply[i + 1] = format('%d %d %d %d %d %d ', l.verdict, l.in_force, l.life, l.cost, l.added or 0, l.pooled or 0)
    .. l.steps.show(l)
end
reply = table.concat(reply, '\n')
return charges and once(reply) or reply
