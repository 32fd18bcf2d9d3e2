#!lua flags=allow-oom
-- Revokes lapsed leases, and finds the calls that nobody is looking after. Holders are named
-- '<lease>.<n>', where a lease is '<process>.<n>'; or 'returned', 'lost', 'for.<process>' and lanes.
-- KEYS: the queue, its leases, its line, its turns.
-- ARGV: the asker's own lease ('' for a gateway), its process, the grace period in ms, what comes before a process
--       in the key of its lease on the queues that it sleeps on.
-- Gives the number of calls that wait to be collected by the asker, and {holder, entry id, attempt} for
-- each call that has no live lease, or that is with an earlier holder of the asker's.

local queue, leases, line, turns, grace = KEYS[1], KEYS[2], KEYS[3], KEYS[4], tonumber(ARGV[3])
local holders = redis.pcall('XINFO', 'CONSUMERS', queue, 'workers')
if holders.err then return { 0, {} } end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- This runs every second while there are calls. After a longer gap Redis may have been away, so that none could renew.
local last, calm = string.match(redis.call('HGET', leases, 'tended') or '0 0', '(%d+) (%d+)')
if now - last > grace then calm = now + grace end
redis.call('HSET', leases, 'tended', string.format('%.0f %.0f', now, calm))
redis.call('PEXPIRE', leases, grace * 20)
-- A queue that nobody has served or waited on for a day belongs to a server that is gone.
redis.call('PEXPIRE', queue, 86400000)
redis.call('PEXPIRE', turns, 86400000)
local has_lanes = redis.call('XLEN', turns) > 0
if has_lanes then
  redis.call('PEXPIRE', line, 86400000)
elseif redis.call('EXISTS', line) == 1 and (redis.call('XLEN', queue) == 0 or redis.call('HGET', line, 'count')) then
  -- Nobody waits any more, or Redis has evicted the turns.
  redis.call('DEL', line)
end

local function is_served_lane(holder)
  local party = has_lanes and string.match(holder, '^for%.0%.(%x+)')
  return party and redis.call('HEXISTS', line, party) == 1
end

local function is_renewed(expiry, holder)
  local sleeper = string.match(holder, '^(%x+)%..*z$')
  return tonumber(expiry) > now and (not sleeper or redis.call('EXISTS', ARGV[4] .. sleeper) == 1)
end

local live, processes, all = {}, {}, redis.call('HGETALL', leases)
for i = 1, #all, 2 do
  local expiry, holder = string.match(all[i + 1], '^(%d+) %d+ (%S+)$')
  if expiry and (now < tonumber(calm) or is_renewed(expiry, holder)) then
    live[all[i]], processes[string.match(all[i], '^%x+')] = holder, true
  elseif expiry then
    redis.call('HDEL', leases, all[i])
  end
end

local waiting, orphans = 0, {}
for _, info in ipairs(holders) do
  local holder, count = info[2], info[4]
  local lease, heir = string.match(holder, '^(%x+%.%d+)%.'), string.match(holder, '^for%.(%x+)')
  local in_use = live[lease or ''] == holder or is_served_lane(holder)
  if in_use or count == 0 then
    if not in_use then
      redis.call('XGROUP', 'DELCONSUMER', queue, 'workers', holder)
      redis.pcall('XGROUP', 'DELCONSUMER', turns, 'workers', holder)
    end
  elseif holder == 'returned' or processes[heir or ''] then
    if not heir or heir == ARGV[2] then waiting = waiting + count end
  elseif lease == ARGV[1] or not live[lease or ''] and now >= tonumber(calm) then
    for _, pending in ipairs(redis.call('XPENDING', queue, 'workers', '-', '+', count, holder)) do
      orphans[#orphans + 1] = { holder, pending[1], pending[4] }
    end
  end
end
return { waiting, orphans }
