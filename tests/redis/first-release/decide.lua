-- Decides requests in turn. For each it reads every limit, and charges all or none. A peek charges
-- none.
--
-- Each reply is the time and the plan, and then a line for each limit: 0 if it has room, 1 if it
-- was charged or 2 if it refuses; the max in force; its life; the cost; what its count and its pool
-- took of that, or for a rate 1 and the rate before; and its state. A `;` ends it.

local lines, count, has_charged, now = {}, 0, false, format('%d %d ', now_s, now_ns)
for _, row in ipairs(call.rows) do
  local form, admits = take(row), true
  local limits = form.limits
  for i = 1, #limits do
    local l, cost = limits[i], row[i + 2]
    local steps = open(l)
    local has_room = steps.room(l, cost)
    -- A lease takes more than it needs, but less and less as the limit nears.
    if l.block and has_room then
      cost = max(cost, l.max == UNLIMITED and l.block or min(l.block, floor(steps.left(l) / 16)))
    end
    l.cost, l.verdict, admits = cost, has_room and '0 ' or '2 ', admits and (has_room or l.shadow)
  end

  local charges = admits and form.charge
  has_charged, count = has_charged or charges, count + 1
  lines[count] = now .. decimal[plan]
  for i = 1, #limits do
    local l = limits[i]
    local steps, is_charged = l.steps, charges and l.verdict == '0 '
    if is_charged then steps.charge(l, l.cost) end
    local state = (is_charged or l.repaired) and steps.save(l) or steps.show(l)
    lines[count + i] = (is_charged and '1 ' or l.verdict) .. decimal[l.in_force] .. ' ' .. decimal[l.life] .. ' '
      .. decimal[l.cost] .. ' ' .. decimal[l.added] .. ' ' .. decimal[l.pooled] .. ' ' .. state
  end
  count = count + #limits + 1
  lines[count] = ';'
end
local reply = table.concat(lines, '\n')
return has_charged and once(reply) or reply
