-- Shared by the scripts that keep sessions alive. KEYS[1] is the shard's index of sessions, and ARGV[1] a session's
-- idle time in ms. A session names its party's own index, which is in the same hash slot.

local function index_session(session, expiry)
  for _, index in ipairs({ KEYS[1], redis.call('HGET', session, 'index') or nil }) do
    redis.call('ZADD', index, expiry, session)
    redis.call('PEXPIRE', index, ARGV[1])
  end
end
