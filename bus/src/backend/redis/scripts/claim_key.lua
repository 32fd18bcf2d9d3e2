-- Gives a new claim on an idempotency key, unless claims on another shard still hold. The note is 'shard claim'.
-- KEYS: the note.
-- ARGV: the shard, the note's life in ms, the last claim that the asker has revoked or 0.
-- Gives the note's shard and claim as they are afterwards, and 1 if there was no note.

local home, claim = string.match(redis.call('GET', KEYS[1]) or '', '(%d+) (%d+)')
if home and home ~= ARGV[1] and claim ~= ARGV[3] then return { home, claim, 0 } end

-- By the clock too, since a revocation may outlast its note.
claim = string.format('%.0f', math.max((claim or 0) + 1, redis.call('TIME')[1] * 1e6))
local life = math.max(redis.call('PTTL', KEYS[1]), tonumber(ARGV[2]))
redis.call('SET', KEYS[1], ARGV[1] .. ' ' .. claim, 'PX', string.format('%.0f', life))
return { ARGV[1], claim, home and 0 or 1 }
