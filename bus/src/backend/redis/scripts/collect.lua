#!lua flags=allow-oom
-- Takes the calls that were handed to this process, and up to a number of those that were returned.
-- KEYS: the queue.
-- ARGV: the new holder, its process, how many returned calls it has room for.
-- Gives {entry id, attempt, payload} for each.

local queue, calls = KEYS[1], {}

local function collect(from, count)
  for _, pending in ipairs(redis.call('XPENDING', queue, 'workers', '-', '+', count, from)) do
    local entry = redis.call('XCLAIM', queue, 'workers', ARGV[1], 0, pending[1], 'RETRYCOUNT', pending[4])[1]
    if entry then calls[#calls + 1] = { pending[1], pending[4], entry[2][2] } end
  end
end

collect('for.' .. ARGV[2], 256)
if ARGV[3] ~= '0' then collect('returned', ARGV[3]) end
return calls
