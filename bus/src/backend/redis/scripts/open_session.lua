-- Makes a session, unless the shard or the session's party has its share already. Safe to repeat.
-- KEYS: the index of sessions, the session, and its party's own index if it has a party.
-- ARGV: the idle time in ms, the shard's share.
-- Gives 1 if the session exists now.

local session, party_index = KEYS[2], KEYS[3]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function count(index)
  redis.call('ZREMRANGEBYSCORE', index, '-inf', now)
  return redis.call('ZCARD', index)
end

-- The rule is `has_share` in share/places.rs.
local free, own = ARGV[2] - count(KEYS[1]), party_index and count(party_index) or 0
if free <= 0 or own > 0 and own >= 4 * (free - 1) then return redis.call('EXISTS', session) end

redis.call('HSET', session, 'format', 1)
if party_index then redis.call('HSET', session, 'index', party_index) end
redis.call('PEXPIRE', session, ARGV[1])
index_session(session, now + ARGV[1])
return 1
