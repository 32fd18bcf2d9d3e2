#!lua flags=allow-oom
-- Adds a short notice. A full Redis takes it too, since it may be what cancels a call.
-- KEYS: the notices.
-- ARGV: about how many to keep, the notice.

redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', 'notice', ARGV[2])
