#!lua flags=allow-oom
-- Drops expired sessions from the index, and counts the rest.
-- KEYS: the index of sessions.

local time = redis.call('TIME')
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', time[1] * 1000 + math.floor(time[2] / 1000))
return redis.call('ZCARD', KEYS[1])
