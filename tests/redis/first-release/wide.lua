-- Whole numbers of any size, from 0 up. Lua's are doubles, so one that a double may not hold
-- exactly is a list of digits in base 10^7, lowest first.

local floor, fmod, format, min, max = math.floor, math.fmod, string.format, math.min, math.max
local BASE, EXACT = 1e7, 2 ^ 53

local function digits(a)
  if type(a) == 'table' then return a end
  local list = {}
  while a > 0 do
    local digit = fmod(a, BASE)
    list[#list + 1], a = digit, (a - digit) / BASE
  end
  return list
end

-- The nearest double.
local function roughly(a)
  if type(a) == 'number' then return a end
  local sum = 0
  for i = #a, 1, -1 do sum = sum * BASE + a[i] end
  return sum
end

-- Carries and borrows, and gives a plain number where one will do.
local function settled(list)
  local carry, i = 0, 1
  while list[i] or carry > 0 do
    local sum = (list[i] or 0) + carry
    carry = floor(sum / BASE)
    list[i], i = sum - carry * BASE, i + 1
  end
  while list[#list] == 0 do list[#list] = nil end
  local near = roughly(list)
  return near < EXACT and near or list
end

local function above(a, b)
  if type(a) == 'number' and type(b) == 'number' then return a > b end
  a, b = digits(a), digits(b)
  if #a ~= #b then return #a > #b end
  for i = #a, 1, -1 do
    if a[i] ~= b[i] then return a[i] > b[i] end
  end
  return false
end

local function combined(a, b, sign)
  if type(a) == 'number' and type(b) == 'number' and a + sign * b < EXACT then
    return a + sign * b
  end
  a, b = digits(a), digits(b)
  local list = {}
  for i = 1, max(#a, #b) do list[i] = (a[i] or 0) + sign * (b[i] or 0) end
  return settled(list)
end

local function add(a, b) return combined(a, b, 1) end

-- Never below 0.
local function less(a, b) return above(a, b) and combined(a, b, -1) or 0 end

local function times(a, b)
  if type(a) == 'number' and type(b) == 'number' and a * b < EXACT then return a * b end
  a, b = digits(a), digits(b)
  local list = {}
  for i = 1, #a + #b do list[i] = 0 end
  for i = 1, #a do
    for j = 1, #b do list[i + j - 1] = list[i + j - 1] + a[i] * b[j] end
  end
  return settled(list)
end

local function parsed(text)
  local near = tonumber(text)
  if near < EXACT then return near end
  local list = {}
  for last = #text, 1, -7 do list[#list + 1] = tonumber(text:sub(max(last - 6, 1), last)) end
  return list
end

local function shown(a)
  if type(a) == 'number' then return format('%d', a) end
  local text = format('%d', a[#a])
  for i = #a - 1, 1, -1 do text = text .. format('%07d', a[i]) end
  return text
end
