-- Going through a call's requests. Each is a row: its form, its grant, and a cost for each limit.
-- Requests to the same limits share a form, whose tables are used again for each.

local made = {}
for _, form in ipairs(call.forms) do
  for _, l in ipairs(form.limits) do
    -- A script cannot take back what it wrote, so this comes before any request.
    if l.ends and (now_s < l.ends[1] or now_s >= l.ends[#l.ends]) then
      return redis.error_reply('RATEWELLTIME ' .. now_s .. ' ')
    end
    made[l.kind] = made[l.kind] or kinds[l.kind]()
    l.steps, l.window_s, l.window_ns = made[l.kind], l.window[1], l.window[2]
    l.window = between(0, 0, l.window_s, l.window_ns)
  end
end

-- The name of the plan that is assigned now. `.` is none.
local function assigned_plan()
  local assigned, pending, s, ns = (values[1] or '. . 0 0'):match('^(%S+) (%S+) (%d+) (%d+)$')
  return pending ~= '.' and is_past(number[s], number[ns]) and pending or assigned
end

-- The plan that the form names, else the one that is assigned, else the first.
local function plan_of(form)
  local assigned = form.plans and values[1] and assigned_plan()
  for i = 1, assigned and #form.plans or 0 do
    if form.plans[i] == assigned then return i end
  end
  return 1
end

-- Takes a row in hand, and returns its form.
local next_base = 1
local function take(row)
  local form = call.forms[row[1]]
  base, next_base, grant = next_base, next_base + form.keys, row[2]
  values = form.keys > 0 and redis.call('MGET', unpack(KEYS, base + 1, next_base)) or {}
  plan = plan_of(form)
  return form
end

-- Reads a limit of the request in hand: the max in force, and its state.
local function open(l)
  local own, of_plan = values[l.at + 1], l.maxes[plan] and plan or 1
  l.key, l.max, l.burst = KEYS[base + l.at], l.maxes[of_plan], l.bursts and l.bursts[of_plan]
  if own then
    local own_max, s, ns = own:match('^(%S+) (%d+) (%d+)$')
    if not is_past(number[s], number[ns]) then l.max = tonumber(own_max) end
  end
  local life, a, b, c, d = (values[l.at] or '0'):match('^(%d+) ?(%d*) ?(%d*) ?(%d*) ?(%d*)')
  l.life, l.added, l.pooled, l.repaired = number[life], 0, 0, false
  l.in_force = l.kind == 'interval' and 1 or l.max
  l.steps.read(l, number[a], number[b], number[c], number[d])
  return l.steps
end
