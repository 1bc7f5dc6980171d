-- Goes through the call's rows in order. Each is its form, its grant, and a cost for each limit.
-- Rows for the same limits share a form, whose tables are used again for each.
--
-- The replies are joined by `;`. That of a row which fails starts with `!`, or with `?` if it is
-- to be sent again.

-- What most requests need is packed as numbers, which is far cheaper to read than JSON. That has the rest.
local function with_json(fields, json)
  if json ~= '' then
    for name, value in pairs(cjson.decode(json)) do fields[name] = value end
  end
  return fields
end

local forms, made = {}, {}
for place = 3, #ARGV do
  local packed = ARGV[place]
  local mode, keys, json, next_limit = struct.unpack('<sds', packed)
  local form = with_json({ mode = mode, keys = keys, limits = {} }, json)
  while next_limit <= #packed do
    local kind, window_s, window_ns, months, plan_max, at, closings
    kind, window_s, window_ns, months, plan_max, at, closings, json, next_limit =
      struct.unpack('<sdddddds', packed, next_limit)
    made[kind] = made[kind] or kinds[kind]()
    -- With over 16 fields from the start, the table need not grow for those that it will get.
    form.limits[#form.limits + 1] = with_json({
      kind = kind, steps = made[kind], at = at, closings = closings, plan_max = plan_max, months = months,
      window_s = window_s, window_ns = window_ns, window = between(0, 0, window_s, window_ns),
      key = false, cost = 0, max = 0, life = 0, added = 0, pooled = 0, repaired = false, closed = false,
    }, json)
  end
  forms[place - 2] = form
end

local function run(form)
  values = form.keys > 0 and redis.call('MGET', unpack(KEYS, base + 1, base + form.keys)) or {}
  plan, anchor = plan_of(form), form.anchor or tonumber(values[form.anchor_at])
  return (form.change and change or decide)(form)
end

local rows, replies, must_remember = ARGV[2], {}, false
base = 1
while position <= #rows do
  local place
  place, grant, position = struct.unpack('<ds', rows, position)
  local form = forms[place]
  for i = 1, #form.limits do form.limits[i].cost, position = struct.unpack('<d', rows, position) end
  current = nil
  local is_done, reply, has_changed = pcall(run, form)
  if not is_done then
    local cause = type(reply) == 'table' and reply.err or reply
    local key = current and current.key or KEYS[base + 1] or ''
    reply = cause:sub(1, 1) == '?' and cause or '!' .. format('the key `%s`: %s', key, cause):gsub(';', ',')
  end
  replies[#replies + 1], must_remember, base = reply, must_remember or has_changed, base + form.keys
end

local reply = table.concat(replies, ';')
if must_remember then redis.call('SET', KEYS[1], reply, 'PX', ARGV[1]) end
return reply
