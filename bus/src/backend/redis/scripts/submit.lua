-- Admits and queues a batch of calls. Sending the same batch again queues nothing, and gives the
-- first verdicts.
-- KEYS: the index of sessions, the gateway's process hash, the queue, its leases, its line, its turns, then sessions,
--       buckets and idempotency keys.
-- ARGV: the idle time, the gateway's epoch, the batch's number, how many calls may wait, '1' if Redis is short of
--       memory, the slots that there were lately or 0, then for each call: a session and a bucket list (see
--       admission.lua), its terms (see line.lua), '' or 'position life claim about' of its idempotency key (see
--       keys.lua), and its payload.
-- Gives one word for each call: its entry id, 'session', 'full', 'late', 'wait:…', 'revoked', or the header of the
-- key that an earlier call has. A last word is the number of slots, if they were counted. Gives nil if the epoch is not
-- the stored one, which means that Redis has forgotten the earlier batches.

local process = KEYS[2]
local stored = redis.call('HMGET', process, 'epoch', KEYS[3])
if stored[1] ~= ARGV[2] then return nil end
if stored[2] then
  local space = string.find(stored[2], ' ', 1, true)
  if tonumber(string.sub(stored[2], 1, space - 1)) >= tonumber(ARGV[3]) then
    return string.sub(stored[2], space + 1)
  end
end

local slots_found = look_at_line((#ARGV - 6) / 5)

local verdicts = {}
for i = 7, #ARGV, 5 do
  local position, life, claim, about
  if ARGV[i + 3] ~= '' then position, life, claim, about = string.match(ARGV[i + 3], '(%S+) (%S+) (%S+) (%S+)') end
  local key = position and KEYS[tonumber(position)]
  local verdict = not session_lives(ARGV[i]) and 'session'
    or key and obstacle_to(key, claim)
    or refusal_of(ARGV[i + 2])
    or charge(ARGV[i + 1])
  if not verdict then
    verdict = join_line(ARGV[i + 2], ARGV[i + 4])
    if key then redis.call('SET', key, 'open,' .. verdict .. ',' .. about, 'PX', life) end
  end
  verdicts[#verdicts + 1] = verdict
end
save_buckets()
verdicts[#verdicts + 1] = slots_found

verdicts = table.concat(verdicts, ' ')
redis.call('HSET', process, KEYS[3], ARGV[3] .. ' ' .. verdicts)
return verdicts
