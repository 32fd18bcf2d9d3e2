-- Part of submit.lua: whether a call may wait, and where.
-- While the calls that wait are all one party's, they are simply unread entries of the queue. Once a second party
-- waits, each has a lane: the holder 'for.0.<party>', from which take_turns.lua takes them. To the first release that
-- is a call handed to a worker who is gone, which it returns to the queue.

local queue, leases, line, turns = KEYS[3], KEYS[4], KEYS[5], KEYS[6]
local max_waiting, is_short_of_memory = tonumber(ARGV[4]), ARGV[5] == '1'

local length = redis.call('XLEN', queue)
local slots, places, pace, all_take_turns = 0, 1, 0, true
local sole, lanes = nil, 0

local function make_queue()
  redis.call('XGROUP', 'CREATE', queue, 'workers', '0', 'MKSTREAM')
  redis.call('PEXPIRE', queue, 86400000)
end

local function add(payload)
  local entry = redis.call('XADD', queue, 'NOMKSTREAM', '*', 'call', payload)
  if entry then return entry end
  make_queue()
  return redis.call('XADD', queue, '*', 'call', payload)
end

-- Finds out as much as a batch of `count` calls needs. Gives the number of slots, if it has counted them.
local function look_at_line(count)
  places = math.max(math.floor(ARGV[6] * 7 / 8), 1)
  if length + count <= places then return nil end
  for _, value in ipairs(redis.call('HVALS', leases)) do
    local expiry, number, holder = string.match(value, '^(%d+) (%d+) (%S+)$')
    if expiry and expiry * 1000 > now() then
      slots, all_take_turns = slots + number, all_take_turns and string.find(holder, '.t', 1, true) ~= nil
    end
    local good_until, micros = string.match(value, '^pace (%d+) (%d+)$')
    if good_until and good_until * 1000 > now() then pace = micros / 1000 end
  end
  places = slots
  if length + count <= slots then return slots end

  if length == 0 and redis.call('EXISTS', queue) == 0 then make_queue() end
  local stored = redis.call('HMGET', line, 'sole', 'count')
  local group = redis.call('XINFO', 'GROUPS', queue)[1]
  sole, lanes, all_take_turns = stored[1], redis.call('XLEN', turns), all_take_turns and group ~= nil
  places = math.max(slots, (group and group[6] or 0) - (stored[2] or 0))
  return slots
end

-- How many of the calls that wait are this party's, and how many other parties have some.
local function share_of(party, waiting)
  if not all_take_turns or lanes == 0 and (sole or party) == party then return waiting, 0 end
  if lanes == 0 then return 0, 1 end
  local own = redis.call('HGET', line, party)
  return tonumber(own) or 0, own and lanes - 1 or lanes
end

-- Gives 'full', 'late' or nil. `terms` is 'party timeout'. The rules are those of `Line` in admission.rs.
local function refusal_of(terms)
  local waiting = length - places
  if waiting <= 0 then return nil end
  local party, timeout = string.match(terms, '(%S+) (%S+)')
  local own, others = share_of(party, waiting)

  local reserve_left = max_waiting + math.max(math.ceil(max_waiting / 4), 4) - waiting
  if waiting >= max_waiting and (own >= reserve_left or 2 * own >= max_waiting) then return 'full' end
  if is_short_of_memory and own > 0 then return 'full' end
  local ahead = math.min(waiting, own + (own + 1) * others)
  if slots > 0 and ahead >= slots and (ahead + 1) / slots * pace >= tonumber(timeout) then return 'late' end
end

local function move_unread_to_lane(party)
  local count = 0
  repeat
    local read = redis.call('XREADGROUP', 'GROUP', 'workers', 'for.0.' .. party, 'COUNT', 64, 'STREAMS', queue, '>')
    local page = read and #read[1][2] or 0
    count = count + page
  until page < 64
  if count == 0 then return end

  if redis.call('HEXISTS', line, party) == 0 then
    redis.call('XADD', turns, '*', 'party', party)
    redis.call('PEXPIRE', turns, 86400000)
    lanes = lanes + 1
  end
  redis.call('HINCRBY', line, party, count)
  redis.call('HINCRBY', line, 'count', count)
end

-- Gives the call's entry id.
local function join_line(terms, payload)
  local waiting = length - places
  length = length + 1
  if waiting < 0 or not all_take_turns then return add(payload) end

  local party = string.match(terms, '%S+')
  if lanes == 0 and (waiting == 0 or not sole) then
    sole = party
    redis.call('HSET', line, 'sole', party)
    redis.call('PEXPIRE', line, 86400000)
  end
  if lanes == 0 and sole ~= party then
    move_unread_to_lane(sole)
    redis.call('HSET', line, 'last', sole)
  end
  local entry = add(payload)
  if lanes > 0 or sole ~= party then move_unread_to_lane(party) end
  return entry
end
