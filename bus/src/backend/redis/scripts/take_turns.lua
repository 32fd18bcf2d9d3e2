#!lua flags=allow-oom
-- Takes calls from the lanes (see line.lua), from one party after another.
-- KEYS: the queue, its leases, its line, its turns, the note of what the lease took last.
-- ARGV: the lease, the holder, how many calls it has room for, the number of this taking.
-- Gives {entries, 1 if calls are left in the lanes}, or nil if the lease does not name the holder.

local queue, line, turns, holder = KEYS[1], KEYS[3], KEYS[4], ARGV[2]
if string.match(redis.call('HGET', KEYS[2], ARGV[1]) or '', '%S+$') ~= holder then return nil end

local room, entries, ids = tonumber(ARGV[3]), {}, {}
local lanes, last = redis.call('XLEN', turns), redis.call('HGET', line, 'last')
if lanes == 0 then return { entries, 0 } end

-- Says whether the party has more.
local function take_from(party, count)
  local pending = redis.call('XPENDING', queue, 'workers', '-', '+', count + 1, 'for.0.' .. party)
  local has_more = #pending > count
  for i = 1, math.min(#pending, count) do
    local entry = redis.call('XCLAIM', queue, 'workers', holder, 0, pending[i][1], 'RETRYCOUNT', 1)[1]
    if entry then entries[#entries + 1], ids[#ids + 1] = entry, entry[1] end
  end

  local gone = has_more and count or tonumber(redis.call('HGET', line, party)) or 0
  redis.call('HINCRBY', line, 'count', 0 - gone)
  if has_more then redis.call('HINCRBY', line, party, 0 - gone) else redis.call('HDEL', line, party) end
  return has_more
end

while lanes > 0 and #entries < room do
  local turn = redis.call('XRANGE', turns, '-', '+', 'COUNT', 1)[1]
  local party = turn[2][2]
  redis.call('XACK', turns, 'workers', turn[1])
  redis.call('XDEL', turns, turn[1])

  -- Who was served last lets those go first who have come since.
  local gives_way = party == last and lanes > 1
  last = not gives_way and party
  if gives_way or take_from(party, math.max(math.floor((room - #entries) / lanes), 1)) then
    -- This also wakes another worker that has room.
    redis.call('XADD', turns, '*', 'party', party)
  else
    lanes = lanes - 1
  end
end

if lanes == 0 then redis.call('DEL', line) else redis.call('HSET', line, 'last', last or '') end
-- Should this reply be lost, renew.lua returns the calls to the queue.
if #ids > 0 then redis.call('SET', KEYS[5], ARGV[4] .. ' ' .. table.concat(ids, ' '), 'PX', 10000) end
return { entries, math.min(lanes, 1) }
