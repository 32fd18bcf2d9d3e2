-- Revokes the claims on an idempotency key up to one, unless a call has the key. Safe to repeat.
-- KEYS: the key.
-- ARGV: the claim, how many ms that is remembered.
-- Gives the header of the call that has the key, or nil.

local obstacle = obstacle_to(KEYS[1], ARGV[1])
if not obstacle then redis.call('SET', KEYS[1], 'revoked,' .. ARGV[1], 'PX', ARGV[2]) end
return obstacle ~= 'revoked' and obstacle
