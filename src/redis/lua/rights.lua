#!lua
-- The first line makes Redis refuse the whole script on a replica or at `maxmemory`.

-- A call with no keys asks which commands the user lacks. Its argument is the name of any key.
if #KEYS == 0 then
  local lacking = {}
  for command in ([[time, get K, mget K, set K 0, del K, unlink K, pttl K, pexpire K 0, pexpireat K 0,
      pexpiretime K, llen K, lindex K 0, lrange K 0 0, lpos K 0, lrem K 0 0, lset K 0 0, ltrim K 0 0,
      rpush K 0, zadd K 0 0, zcount K 0 0, zrem K 0, zremrangebyrank K 0 0, zscore K 0]]):gmatch('[^,]+') do
    local words = {}
    for word in command:gmatch('%S+') do words[#words + 1] = word == 'K' and ARGV[1] or word end
    if not redis.acl_check_cmd(unpack(words)) then lacking[#lacking + 1] = '+' .. words[1] end
  end
  return table.concat(lacking, ' ')
end

