-- A sliding log. Its entries are a list under a key of their own, and its state is their sum.
--
-- A list may have a million entries, so a request reads at most `MOST` of them in a row. Each has
-- at least 1 unit, so where the sum is the length, counting entries is as good as reading them.
function kinds.log()
  local MOST = 2048

  local function time_at(l, index)
    local s, ns = redis.call('LINDEX', l.list, index):match('^(%d+) (%d+)')
    return number[s], number[ns]
  end

  local function has_expired(l, index) return is_past(later(l, time_at(l, index))) end

  -- Iterates over the units of the entries from `first` to `last`, as text.
  local function units_of(l, first, last)
    return (table.concat(redis.call('LRANGE', l.list, first, last), ';') .. ';'):gmatch('(%d+);')
  end

  local function sum_of(l, first, last)
    local sum = 0
    for units in units_of(l, first, last) do sum = sum + number[units] end
    return sum
  end

  -- The first place from `low` to `high` that is not early. The entries are in order of time.
  local function search(l, low, high, is_early)
    while low < high do
      local middle = floor((low + high) / 2)
      if is_early(l, middle) then low = middle + 1 else high = middle end
    end
    return low
  end

  -- Few have expired as a rule, so the search starts at the front and takes ever longer strides.
  local function count_expired(l)
    local low, high = 0, 0
    while high < l.length and has_expired(l, high) do low, high = high + 1, 2 * high + 1 end
    return search(l, low, min(high, l.length), has_expired)
  end

  local function save(l)
    if l.expired > 0 then redis.call('LTRIM', l.list, l.expired, -1) end
    if l.entry then redis.call('RPUSH', l.list, l.entry) end
    l.length, l.expired, l.entry = l.length - l.expired + (l.entry and 1 or 0), 0, nil
    keep(l, format('%d', l.sum), l.window)
    -- The list and its sum expire together.
    redis.call('PEXPIREAT', l.list, format('%d', redis.call('PEXPIRETIME', l.key)))
  end

  -- The place of the entry whose end leaves at most `kept` units. If that is out of reach from
  -- both ends of the list, it is a later one, which makes the wait too long and never too short.
  local function last_to_expire(l, kept)
    local excess = l.sum - kept
    local first, last = l.expired, min(l.expired + excess, l.length) - 1
    if l.sum == l.length - l.expired then return last end
    if last - first >= MOST then
      first = max(l.length - kept - 1, first)
      if l.length - first > MOST then return last end
      last = l.length - 1
      excess = sum_of(l, first, last) - kept
    end
    for units in units_of(l, first, last) do
      excess = excess - number[units]
      if excess <= 0 then return first end
      first = first + 1
    end
    return last
  end

  -- The place of an entry of this time. That of a grant which still lives is nearly always recent.
  local function find(l, entry, s, ns)
    local recent = redis.call('LPOS', l.list, entry, 'RANK', -1, 'MAXLEN', MOST)
    if recent or l.length <= MOST then return recent end
    local first = search(l, l.expired, l.length, function(_, index)
      local entry_s, entry_ns = time_at(l, index)
      return entry_s < s or (entry_s == s and entry_ns < ns)
    end)
    for i, other in ipairs(redis.call('LRANGE', l.list, first, first + MOST - 1)) do
      if other == entry then return first + i - 1 end
    end
  end

  local function refund(l, was, units)
    local s, ns = unpack(was.at)
    if was.added == 0 or is_past(later(l, s, ns)) then return end
    local entry, kept = format('%d %d %d', s, ns, was.added), max(was.added - units, 0)
    local place = find(l, entry, s, ns)
    if not place then return end
    l.sum = l.sum - (was.added - kept)
    if kept == 0 and l.length - place <= MOST then return redis.call('LREM', l.list, -1, entry) end
    if kept == 0 and place - l.expired < MOST then
      -- The search would pass the expired entries.
      save(l)
      return redis.call('LREM', l.list, 1, entry)
    end
    redis.call('LSET', l.list, place, format('%d %d %d', s, ns, max(kept, 1)))
    if kept > 0 then return end
    -- Redis removes an entry only by searching from an end, and this one is far from both. So it
    -- keeps 1 unit, and the oldest gives that up. The sum is right now, and never too low later.
    local time, oldest = redis.call('LINDEX', l.list, l.expired):match('^(.*) (%d+)$')
    if oldest == '1' then
      l.expired = l.expired + 1
    else
      redis.call('LSET', l.list, l.expired, format('%s %d', time, number[oldest] - 1))
    end
  end

  return {
    read = function(l, sum)
      l.list, l.sum, l.expired, l.blocker, l.entry = KEYS[base + l.at + 2], sum or 0, 0, nil, nil
      l.length = redis.call('LLEN', l.list)
      -- If the list or the sum was evicted without the other, the usage is forgiven.
      if l.length > l.sum then
        redis.call('UNLINK', l.list)
        l.length = 0
      end
      l.expired = count_expired(l)
      local live = l.length - l.expired
      if live == 0 or l.sum == l.length then
        l.sum = live
      elseif l.expired > MOST and live > MOST then
        l.sum, l.expired = l.sum - sum_of(l, 0, MOST - 1), MOST
        save(l)
        -- A change can do with a sum that is still too high, but a decision is to be asked for again.
        if not l.is_changed then error('?again', 0) end
      elseif l.expired >= live then
        l.sum = sum_of(l, l.expired, l.length - 1)
      elseif l.expired > 0 then
        l.sum = l.sum - sum_of(l, 0, l.expired - 1)
      end
      -- Even a peek drops them then, to spare the next one the search.
      l.repaired = l.expired > 16
    end,
    admits = function(l, cost)
      if fits(l, l.sum, cost) then return true end
      if cost <= l.max then l.blocker = format('%d %d', time_at(l, last_to_expire(l, l.max - cost))) end
    end,
    charge = function(l, cost)
      if l.max == UNLIMITED then return end
      l.added = min(cost, 4294967295)
      l.entry, l.sum = format('%d %d %d', now_s, now_ns, l.added), l.sum + l.added
    end,
    refund = refund,
    save = save,
    show = function(l)
      if l.sum == 0 then return '0' end
      return format('%d %d %d ', l.sum, time_at(l, -1)) .. (l.blocker or '')
    end,
  }
end

