#!lua flags=allow-oom
-- Stores one piece of a parcel. Its sender has made sure that there is room.
-- KEYS: the parcel.
-- ARGV: the piece's index, the parcel's life in ms, the piece.
-- Gives 0 if Redis has lost the piece before it.

if ARGV[1] ~= '0' and redis.call('HEXISTS', KEYS[1], ARGV[1] - 1) == 0 then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return 1
