-- Gives 1 if the user may subscribe to a channel.
-- KEYS: any key of the shard.
-- ARGV: the channel.

return may_run('SSUBSCRIBE', ARGV[1]) and 1 or 0
