#!lua flags=allow-oom
-- Takes or renews a consumer's lease, and makes the queue and its group if they are missing.
-- KEYS: the queue, its leases, its turns, the note of what the lease took last (see take_turns.lua).
-- ARGV: the lease, the holder, its slots, the lease's life in ms, '1' if the holder is new, the number of a taking
--       whose calls did not start or 0, the microseconds for which a call has lately held a slot or 0.
-- Gives {the time in ms, how many lanes there are, how many calls}, or nil if the lease was revoked: a holder that
-- lost one never gets it back.

local queue, leases, turns = KEYS[1], KEYS[2], KEYS[3]

local function make_groups()
  if type(redis.pcall('XGROUP', 'CREATE', turns, 'workers', '0', 'MKSTREAM').ok) == 'string' then
    redis.call('PEXPIRE', turns, 86400000)
  end
  if redis.call('EXISTS', queue) == 1 and #redis.call('XINFO', 'GROUPS', queue) > 0 then return end
  redis.call('XGROUP', 'CREATE', queue, 'workers', '0', 'MKSTREAM')
  redis.call('PEXPIRE', queue, 86400000)
  -- A queue is born with its group. Entries that outlived one may have started, so they go to a
  -- holder with no lease, and meet the fate of any call whose worker is gone.
  if redis.call('XLEN', queue) > 0 then redis.call('XREADGROUP', 'GROUP', 'workers', 'lost', 'STREAMS', queue, '>') end
end

local function return_unstarted()
  local number, entries = string.match(redis.call('GET', KEYS[4]) or '', '^(%d+) (.*)')
  if number ~= ARGV[6] then return end
  redis.call('DEL', KEYS[4])
  local earlier = string.match(redis.call('HGET', leases, ARGV[1]) or '', '%S+$')
  for entry in string.gmatch(entries, '%S+') do
    local pending = redis.call('XPENDING', queue, 'workers', entry, entry, 1)[1]
    if pending and pending[2] == earlier then
      redis.call('XCLAIM', queue, 'workers', 'returned', 0, entry, 'RETRYCOUNT', 1, 'JUSTID')
    end
  end
end

if ARGV[5] == '1' then
  make_groups()
  return_unstarted()
elseif redis.call('HEXISTS', leases, ARGV[1]) == 0 then
  return nil
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local expiry = string.format('%.0f', now + ARGV[4])
redis.call('HSET', leases, ARGV[1], expiry .. ' ' .. ARGV[3] .. ' ' .. ARGV[2])
if ARGV[7] ~= '0' then redis.call('HSET', leases, 'pace', 'pace ' .. expiry .. ' ' .. ARGV[7]) end
redis.call('PEXPIRE', leases, 60000)
return { now, redis.call('XLEN', turns), redis.call('XLEN', queue) }
