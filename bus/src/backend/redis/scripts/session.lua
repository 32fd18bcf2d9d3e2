-- Reads, edits or closes a session that exists. Never brings back one that has ended.
-- KEYS: the index of sessions, the session.
-- ARGV: the idle time in ms, then one of: 'read'; 'set', field, value; 'remove', field; 'close'.
-- Gives its fields, or nil if it does not exist.

local index, session = KEYS[1], KEYS[2]
if redis.call('PEXPIRE', session, ARGV[1]) == 0 then return nil end

if ARGV[2] == 'close' then
  redis.call('ZREM', redis.call('HGET', session, 'index') or index, session)
  redis.call('DEL', session)
  redis.call('ZREM', index, session)
  return {}
elseif ARGV[2] == 'set' then
  redis.call('HSET', session, ARGV[3], ARGV[4])
elseif ARGV[2] == 'remove' then
  redis.call('HDEL', session, ARGV[3])
end
index_session(session, redis.call('TIME')[1] * 1000 + ARGV[1] + 1000)
return redis.call('HGETALL', session)
