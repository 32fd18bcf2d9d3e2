#!lua flags=no-writes
-- Measures a queue.
-- KEYS: the queue, its line, its turns.
-- Gives {calls waiting, calls running, the age in ms of the first that waits}.

local queue = KEYS[1]
local length = redis.call('XLEN', queue)
if length == 0 then return { 0, 0, 0 } end

local running, delivered, first = 0, '0-0', nil
local group = redis.call('XINFO', 'GROUPS', queue)[1]
if group then
  local returned = redis.call('XPENDING', queue, 'workers', '-', '+', length, 'returned')
  local in_lanes = redis.call('HGET', KEYS[2], 'count') or 0
  running, delivered, first = math.max(group[6] - #returned - in_lanes, 0), group[8], returned[1]
  for _, turn in ipairs(redis.call('XRANGE', KEYS[3], '-', '+', 'COUNT', 64)) do
    local head = redis.call('XPENDING', queue, 'workers', '-', '+', 1, 'for.0.' .. turn[2][2])[1]
    if head and (not first or head[1] < first[1]) then first = head end
  end
end
first = first or redis.call('XRANGE', queue, '(' .. delivered, '+', 'COUNT', 1)[1]

local time = redis.call('TIME')
local age = first and time[1] * 1000 + time[2] / 1000 - string.match(first[1], '%d+') or 0
return { math.max(length - running, 0), running, math.max(age, 0) }
