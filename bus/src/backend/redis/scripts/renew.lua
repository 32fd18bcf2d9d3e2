#!lua flags=allow-oom
-- Takes or renews a consumer's lease, and makes the queue and its group if they are missing.
-- KEYS: the queue, its leases.
-- ARGV: the lease, the holder, its slots, the lease's life in ms, '1' if the holder is new.
-- Gives the time in ms, or nil if the lease was revoked: a holder that lost one never gets it back.

local queue, leases = KEYS[1], KEYS[2]
if ARGV[5] ~= '1' then
  if redis.call('HEXISTS', leases, ARGV[1]) == 0 then return nil end
elseif redis.call('EXISTS', queue) == 0 or #redis.call('XINFO', 'GROUPS', queue) == 0 then
  redis.call('XGROUP', 'CREATE', queue, 'workers', '0', 'MKSTREAM')
  -- A queue is born with its group. Entries that outlived one may have started, so they go to a
  -- holder with no lease, and meet the fate of any call whose worker is gone.
  if redis.call('XLEN', queue) > 0 then redis.call('XREADGROUP', 'GROUP', 'workers', 'lost', 'STREAMS', queue, '>') end
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('HSET', leases, ARGV[1], string.format('%.0f %s %s', now + ARGV[4], ARGV[3], ARGV[2]))
redis.call('PEXPIRE', leases, ARGV[4] * 10)
return now
