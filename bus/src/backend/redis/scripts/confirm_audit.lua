#!lua flags=allow-oom
-- Drops records that a sink has stored, and takes them off their parties' counts.
-- KEYS: the sink's stream, its shares.
-- ARGV: the ids.

local trail, shares = KEYS[1], KEYS[2]
if redis.call('EXISTS', shares) == 1 then
  for _, id in ipairs(ARGV) do
    local record = redis.call('XRANGE', trail, id, id)[1]
    local party = record and record[2][4]
    if party and redis.call('HINCRBY', shares, party, -1) <= 0 then redis.call('HDEL', shares, party) end
  end
end
redis.call('XDEL', trail, unpack(ARGV))
-- The first release drops records without counting.
if redis.call('XLEN', trail) == 0 then redis.call('DEL', shares) end
