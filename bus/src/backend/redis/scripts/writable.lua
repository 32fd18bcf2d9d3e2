#!lua
-- Does nothing, but is refused wherever a call would be: on a replica, or out of memory.
-- KEYS: any key of the shard.

return 1
