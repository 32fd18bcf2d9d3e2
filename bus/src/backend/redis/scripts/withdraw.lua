-- Takes a call out of its queue, so that no worker starts it from now on.
-- KEYS: the queue, its line, and the call's idempotency key if it has one.
-- ARGV: the entry id and, with a key, the call, its outcome if it has not run, and its outcome if it may have.
-- Gives {1 if it may have run, its holder or '', its payload or ''}.

local queue, line, key, entry = KEYS[1], KEYS[2], KEYS[3], ARGV[1]
local pending = redis.pcall('XPENDING', queue, 'workers', entry, entry, 1)[1]
local found = redis.call('XRANGE', queue, entry, entry)[1]
redis.call('XDEL', queue, entry)

local holder, unstarted = '', found
if pending then
  redis.call('XACK', queue, 'workers', entry)
  holder = pending[2]
  unstarted = (holder == 'returned' or string.match(holder, '^for%.')) and pending[4] == 1
end

local party = string.match(holder, '^for%.0%.(%x+)')
if party and redis.call('HEXISTS', line, party) == 1 then
  redis.call('HINCRBY', line, party, -1)
  redis.call('HINCRBY', line, 'count', -1)
end
if key then end_key(key, ARGV[2], unstarted and 'free' or 'done', ARGV[unstarted and 3 or 4]) end
return { unstarted and 0 or 1, holder, found and found[2][2] or '' }
