#!lua flags=no-writes
-- Reads a call's log and, in the same step, whether more may come.
-- KEYS: the log, the queue.
-- ARGV: the last position seen, the entry id.
-- Gives {events, 1 if the call is still queued or running}.

local events = redis.call('XRANGE', KEYS[1], '(' .. ARGV[1], '+', 'COUNT', 256)
local live = #events > 0
  or redis.pcall('XPENDING', KEYS[2], 'workers', ARGV[2], ARGV[2], 1)[1]
  or redis.call('XRANGE', KEYS[2], ARGV[2], ARGV[2])[1]
return { events, live and 1 or 0 }
