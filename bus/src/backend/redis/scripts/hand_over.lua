#!lua flags=allow-oom
-- Moves a call that has not started to another worker, and wakes that worker. Safe to repeat.
-- KEYS: the queue, its leases, the other worker's inbox.
-- ARGV: the entry id, its holder, the other worker's process, the message that wakes it.
-- Gives 1, or 0 if the other worker takes no calls from this queue.

local queue, entry = KEYS[1], ARGV[1]
local pending = redis.call('XPENDING', queue, 'workers', entry, entry, 1)[1]
if not pending or pending[2] ~= ARGV[2] then return 1 end

local all = redis.call('HGETALL', KEYS[2])
for i = 1, #all, 2 do
  if string.match(all[i], '^%x+') == ARGV[3] and string.match(all[i + 1], '^%d+ [1-9]') then
    redis.call('XCLAIM', queue, 'workers', 'for.' .. ARGV[3], 0, entry, 'RETRYCOUNT', pending[4], 'JUSTID')
    redis.call('XADD', KEYS[3], 'NOMKSTREAM', '*', 'letters', ARGV[4])
    return 1
  end
end
return 0
