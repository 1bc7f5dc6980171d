-- Goes through the call's rows in order. Each is its form, its grant, and a cost for each limit.
-- Rows for the same limits share a form, whose tables are used again for each.
--
-- The replies are joined by `;`. That of a row which fails starts with `!`, or with `?` if it is
-- to be sent again.

local made = {}
for _, form in ipairs(call.forms) do
  for _, l in ipairs(form.limits) do
    made[l.kind] = made[l.kind] or kinds[l.kind]()
    l.steps, l.window_s, l.window_ns = made[l.kind], l.window[1], l.window[2]
    l.window = between(0, 0, l.window_s, l.window_ns)
  end
end

local function run(form, row)
  values = form.keys > 0 and redis.call('MGET', unpack(KEYS, base + 1, base + form.keys)) or {}
  plan, anchor = plan_of(form), form.anchor or tonumber(values[form.anchor_at])
  return (form.change and change or decide)(form, row)
end

local replies, must_remember = {}, false
base = 1
for i, row in ipairs(call.rows) do
  local form = call.forms[row[1]]
  grant, current = row[2], nil
  local is_done, reply, has_changed = pcall(run, form, row)
  if not is_done then
    local cause = type(reply) == 'table' and reply.err or reply
    local key = current and current.key or KEYS[base + 1] or ''
    reply = cause:sub(1, 1) == '?' and cause or '!' .. format('the key `%s`: %s', key, cause):gsub(';', ',')
  end
  replies[i], must_remember, base = reply, must_remember or has_changed, base + form.keys
end

local reply = table.concat(replies, ';')
if must_remember then redis.call('SET', KEYS[1], reply, 'PX', call.once_ms) end
return reply
