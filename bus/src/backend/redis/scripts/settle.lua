-- Applies one holder's reports. A call leaves its queue in the same step as its outcome enters an inbox,
-- so it is never both gone and unanswered. Safe to repeat: readers drop an event that they have seen.
-- KEYS: the queue, its leases, then inboxes, logs, idempotency keys and audit streams.
-- ARGV: the lease, the holder, the number of ended calls, the number of other calls, their entry ids,
--       then steps of four words:
--         post    key position  messages  the inbox's life
--         log     key position  'id life'  event
--         lone    key position  life  the outcome of a call that has no other event
--         key     key position  'call state'  outcome
--         audit   key position  'bound, key positions of the losses and of the shares, party or -'  record
--         news    channel  the calls whose logs or keys have something new  -
--         release entry id      attempt  -
-- Gives the entry ids that now belong to another holder. If there is any, nothing was done.

local queue, holder = KEYS[1], ARGV[2]
local ended = tonumber(ARGV[3])
local steps = 5 + ended + ARGV[4]

local function owner(entry)
  local pending = redis.pcall('XPENDING', queue, 'workers', entry, entry, 1)[1]
  return pending and pending[2]
end

-- Records are counted by party only once the backlog is long. The rule is `has_share` in share/places.rs.
local function add_record(trail, terms, record)
  local bound, losses, shares, party = string.match(terms, '(%S+) (%S+) (%S+) (%S+)')
  local length = redis.call('XLEN', trail)
  local free, is_counted = bound - length, party ~= '-' and length >= bound / 8
  shares = KEYS[tonumber(shares)]
  local own = is_counted and tonumber(redis.call('HGET', shares, party)) or 0
  if free <= 0 or own > 0 and own >= 4 * (free - 1) then
    redis.call('HINCRBY', KEYS[tonumber(losses)], trail, 1)
  elseif is_counted then
    redis.call('XADD', trail, '*', 'record', record, 'party', party)
    redis.call('HINCRBY', shares, party, 1)
  else
    redis.call('XADD', trail, '*', 'record', record)
  end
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
  elseif step == 'lone' then
    redis.call('SET', KEYS[tonumber(target)], ARGV[i + 3], 'PX', ARGV[i + 2])
  elseif step == 'key' then
    local call, state = string.match(ARGV[i + 2], '(%S+) (%S+)')
    end_key(KEYS[tonumber(target)], call, state, ARGV[i + 3])
  elseif step == 'audit' then
    add_record(KEYS[tonumber(target)], ARGV[i + 2], ARGV[i + 3])
  elseif step == 'news' then
    if may_run('SPUBLISH', target, '') then redis.pcall('SPUBLISH', target, ARGV[i + 2]) end
  elseif owner(target) == holder then
    redis.call('XCLAIM', queue, 'workers', 'returned', 0, target, 'RETRYCOUNT', ARGV[i + 2], 'JUSTID')
  end
end
return {}
