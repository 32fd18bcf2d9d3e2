#!lua flags=allow-oom
-- Renews the rows of readers that sleep (see watcher.rs). One that has woken meanwhile is left as it is.
-- KEYS: the leases of each reader's queue.
-- ARGV: a row's life in ms, then the name of each reader's lease.
-- Gives the names that have no row.

local time = redis.call('TIME')
local expiry = string.format('%.0f', time[1] * 1000 + math.floor(time[2] / 1000) + ARGV[1])

local gone = {}
for i, leases in ipairs(KEYS) do
  local lease = ARGV[i + 1]
  local row = redis.call('HGET', leases, lease)
  if not row then
    gone[#gone + 1] = lease
  elseif string.sub(row, -1) == 'z' then
    redis.call('HSET', leases, lease, expiry .. string.match(row, ' .*'))
    redis.call('PEXPIRE', leases, ARGV[1])
  end
end
return gone
