#!lua flags=no-writes
-- Reads the oldest audit records that wait for a sink.
-- KEYS: the sink's stream, the hash that counts dropped records.
-- ARGV: how many to read, if they come to no more than about 2 MiB.
-- Gives {records, how many wait in all, how many were dropped}.

local records, bytes, from = {}, 0, '-'
repeat
  local page = redis.call('XRANGE', KEYS[1], from, '+', 'COUNT', math.min(ARGV[1] - #records, 16))
  for _, record in ipairs(page or {}) do
    records[#records + 1], bytes, from = record, bytes + #record[2][2], '(' .. record[1]
  end
until not page or #page < 16 or #records >= tonumber(ARGV[1]) or bytes > 2097152

return {
  records,
  redis.call('XLEN', KEYS[1]),
  tonumber(redis.call('HGET', KEYS[2], KEYS[1])) or 0,
}
