-- What holds for a limit of any kind: its plan, its override, and whether it is closed.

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

-- One key lists all the limits that are closed to a subject's value. This gives the end of this
-- limit's closing, if it has one, then the lines of the others and the last of their ends.
local function closing_of(l)
  local name, own, others, last = l.key:match('}:(.*)'), nil, '', now_s
  for line, limit, s, ns in (values[l.closings] or ''):gmatch('((%S+) (%d+) (%d+)\n)') do
    if not is_past(number[s], number[ns]) then
      if limit == name then
        own = { number[s], number[ns] }
      else
        others, last = others .. line, max(last, number[s])
      end
    end
  end
  return own, others, last
end

-- Closes the limit for so many seconds and nanoseconds at least, or with none opens it.
local function set_closing(l, length)
  local own, text, last = closing_of(l)
  if length then
    local s, ns = later({ window_s = length[1], window_ns = length[2] }, now_s, now_ns)
    l.closed = own and between(s, ns, own[1], own[2]) ~= 0 and own or { s, ns }
    text = text .. format('%s %d %d\n', l.key:match('}:(.*)'), l.closed[1], l.closed[2])
    last = max(last, l.closed[1])
  end
  values[l.closings] = text
  if text == '' then return redis.call('DEL', KEYS[base + l.closings]) end
  redis.call('SET', KEYS[base + l.closings], text, 'PX', format('%d', lifetime(up_to(last + 1, 0))))
end

-- Reads a limit of the row in hand: the max in force, and its state.
local function open(l)
  local own = values[l.at + 1]
  l.max, l.burst, l.overridden = l.maxes and l.maxes[plan] or l.plan_max, l.bursts and l.bursts[plan], false
  if own then
    local own_max, s, ns = own:match('^(%S+) (%d+) (%d+)$')
    if not s then error('its override is not in a form that ratewell writes', 0) end
    if not is_past(number[s], number[ns]) then l.max, l.overridden = tonumber(own_max), own end
  end
  local life, a, b, c, d = (values[l.at] or '0'):match('^(%d+) ?(%d*) ?(%d*) ?(%d*) ?(%d*)')
  if not life then error('its value is not in a form that ratewell writes', 0) end
  l.life, l.added, l.pooled, l.repaired = number[life], 0, 0, false
  l.closed = values[l.closings] and closing_of(l)
  l.steps.read(l, number[a], number[b], number[c], number[d])
  return l.steps
end

