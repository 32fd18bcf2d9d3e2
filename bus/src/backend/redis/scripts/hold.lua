#!lua flags=allow-oom
-- Takes, renews or gives up a lock. One that another holds is left as it is.
-- KEYS: the lock.
-- ARGV: the holder, and the lock's life in ms, or 0 to give it up.
-- Gives who held it before, or nil.

local before = redis.call('GET', KEYS[1])
if before and before ~= ARGV[1] then return before end

if ARGV[2] == '0' then
  redis.call('DEL', KEYS[1])
else
  redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
end
return before
