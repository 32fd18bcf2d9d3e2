-- Admits and queues a batch of calls. Sending the same batch again queues nothing, and gives the
-- first verdicts.
-- KEYS: the index of sessions, the gateway's process hash, the queue, its leases, then sessions and buckets.
-- ARGV: the idle time, the gateway's epoch, the batch's number, how many calls may wait, then a session,
--       a bucket list (see admission.lua) and a payload for each call.
-- Gives one word for each call: its entry id, 'session', 'full' or 'wait:…'. Gives nil if the epoch is
-- not the stored one, which means that Redis has forgotten the earlier batches.

local process, queue, leases = KEYS[2], KEYS[3], KEYS[4]
local stored = redis.call('HMGET', process, 'epoch', queue)
if stored[1] ~= ARGV[2] then return nil end
if stored[2] then
  local space = string.find(stored[2], ' ', 1, true)
  if tonumber(string.sub(stored[2], 1, space - 1)) >= tonumber(ARGV[3]) then
    return string.sub(stored[2], space + 1)
  end
end

local length = redis.call('XLEN', queue)
if length == 0 and redis.call('EXISTS', queue) == 0 then
  redis.call('XGROUP', 'CREATE', queue, 'workers', '0', 'MKSTREAM')
  redis.call('PEXPIRE', queue, 86400000)
end

-- The stream also holds running calls, and those that a free slot is about to take.
local capacity = tonumber(ARGV[4])
if length + (#ARGV - 4) / 3 > capacity then
  local slots = 0
  for _, lease in ipairs(redis.call('HVALS', leases)) do
    local expiry, count = string.match(lease, '^(%d+) (%d+) ')
    if expiry and expiry * 1000 > now() then slots = slots + count end
  end
  capacity = capacity + math.max(slots, redis.pcall('XPENDING', queue, 'workers')[1] or 0)
end

local verdicts = {}
for i = 5, #ARGV, 3 do
  local verdict = not session_lives(ARGV[i]) and 'session' or length >= capacity and 'full' or charge(ARGV[i + 1])
  if not verdict then
    verdict, length = redis.call('XADD', queue, '*', 'call', ARGV[i + 2]), length + 1
  end
  verdicts[#verdicts + 1] = verdict
end
save_buckets()

verdicts = table.concat(verdicts, ' ')
redis.call('HSET', process, queue, ARGV[3] .. ' ' .. verdicts)
return verdicts
