#!lua flags=no-writes
-- Reads the oldest audit records that wait for a sink.
-- KEYS: the sink's stream, the hash that counts dropped records.
-- ARGV: how many to read.
-- Gives {records, how many wait in all, how many were dropped}.

return {
  redis.call('XRANGE', KEYS[1], '-', '+', 'COUNT', ARGV[1]),
  redis.call('XLEN', KEYS[1]),
  tonumber(redis.call('HGET', KEYS[2], KEYS[1])) or 0,
}
