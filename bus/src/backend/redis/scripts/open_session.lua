#!lua
-- Makes a session, unless the shard has its share already. Safe to repeat.
-- KEYS: the index of sessions, the session.
-- ARGV: the idle time in ms, the shard's share.
-- Gives 1 if the session exists now.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[2]) then return redis.call('EXISTS', KEYS[2]) end

redis.call('HSET', KEYS[2], 'format', 1)
redis.call('PEXPIRE', KEYS[2], ARGV[1])
redis.call('ZADD', KEYS[1], now + ARGV[1], KEYS[2])
redis.call('PEXPIRE', KEYS[1], ARGV[1])
return 1
