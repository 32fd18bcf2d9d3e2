#!lua flags=allow-oom
-- Takes a call out of its queue, so that no worker starts it from now on.
-- KEYS: the queue.
-- ARGV: the entry id.
-- Gives {1 if it may have run, its holder or '', its payload or ''}.

local queue, entry = KEYS[1], ARGV[1]
local pending = redis.pcall('XPENDING', queue, 'workers', entry, entry, 1)[1]
local found = redis.call('XRANGE', queue, entry, entry)[1]
local payload = found and found[2][2] or ''
redis.call('XDEL', queue, entry)
if not pending then return { found and 0 or 1, '', payload } end

redis.call('XACK', queue, 'workers', entry)
local holder = pending[2]
local unstarted = (holder == 'returned' or string.match(holder, '^for%.')) and pending[4] == 1
return { unstarted and 0 or 1, holder, payload }
