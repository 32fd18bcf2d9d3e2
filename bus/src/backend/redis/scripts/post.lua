#!lua flags=allow-oom
-- Posts what a running call needs in order to end: an answer to its question, or its cancellation.
-- KEYS: the inbox.
-- ARGV: the message.
-- Gives the entry's id, or nil if the inbox is gone.

return redis.call('XADD', KEYS[1], 'NOMKSTREAM', '*', 'letters', ARGV[1])
