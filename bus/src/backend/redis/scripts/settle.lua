#!lua flags=allow-oom
-- Applies one holder's reports. A call leaves its queue in the same step as its outcome enters an inbox,
-- so it is never both gone and unanswered. Safe to repeat: readers drop an event that they have seen.
-- KEYS: the queue, its leases, then inboxes, logs and audit streams.
-- ARGV: the lease, the holder, the number of ended calls, the number of other calls, their entry ids,
--       then steps of four words:
--         post    key position  messages  the inbox's life
--         log     key position  'id life'  event
--         audit   key position  'bound, key position of the losses'  record
--         release entry id      attempt  -
-- Gives the entry ids that now belong to another holder. If there is any, nothing was done.

local queue, holder = KEYS[1], ARGV[2]
local ended = tonumber(ARGV[3])
local steps = 5 + ended + ARGV[4]

local function owner(entry)
  local pending = redis.pcall('XPENDING', queue, 'workers', entry, entry, 1)[1]
  return pending and pending[2]
end

-- No call is taken from a holder while a lease names it, so then none needs looking up.
local lease = redis.call('HGET', KEYS[2], ARGV[1])
if not lease or string.match(lease, '%S+$') ~= holder then
  local lost = {}
  for i = 5, steps - 1 do
    if (owner(ARGV[i]) or holder) ~= holder then lost[#lost + 1] = ARGV[i] end
  end
  if #lost > 0 then return lost end
end

if ended > 0 then
  redis.call('XACK', queue, 'workers', unpack(ARGV, 5, 4 + ended))
  redis.call('XDEL', queue, unpack(ARGV, 5, 4 + ended))
end

for i = steps, #ARGV, 4 do
  local step, target = ARGV[i], ARGV[i + 1]
  if step == 'post' then
    local inbox = KEYS[tonumber(target)]
    -- An inbox lapses in a long failover too, and its gateway may be back a moment later than this worker.
    if not redis.call('XADD', inbox, 'NOMKSTREAM', '*', 'letters', ARGV[i + 2]) then
      redis.call('XADD', inbox, '*', 'letters', ARGV[i + 2])
      redis.call('PEXPIRE', inbox, ARGV[i + 3])
    end
  elseif step == 'log' then
    local log, id, life = KEYS[tonumber(target)], string.match(ARGV[i + 2], '(%S+) (%S+)')
    -- An id that is not past the last one is a repeat, or an event of an attempt that was given up.
    if type(redis.pcall('XADD', log, id, 'event', ARGV[i + 3])) == 'string' then
      redis.call('PEXPIRE', log, life)
    end
  elseif step == 'audit' then
    local trail, bound, losses = KEYS[tonumber(target)], string.match(ARGV[i + 2], '(%S+) (%S+)')
    if redis.call('XLEN', trail) < tonumber(bound) then
      redis.call('XADD', trail, '*', 'record', ARGV[i + 3])
    else
      redis.call('HINCRBY', KEYS[tonumber(losses)], trail, 1)
    end
  elseif owner(target) == holder then
    redis.call('XCLAIM', queue, 'workers', 'returned', 0, target, 'RETRYCOUNT', ARGV[i + 2], 'JUSTID')
  end
end
return {}
