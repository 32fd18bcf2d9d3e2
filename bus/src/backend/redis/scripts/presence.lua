#!lua flags=allow-oom
-- Keeps a process's inbox alive, or makes it anew, and drops the messages that it has read.
-- KEYS: the process hash, the inbox, the notices.
-- ARGV: an epoch to use if the process is unknown, the life in ms, the last message read,
--       the last notice read, '1' on a new connection.
-- Gives {the process's epoch, the id of the latest notice, the time in ms}.

local process, inbox, notices, life = KEYS[1], KEYS[2], KEYS[3], ARGV[2]

-- A new master's clock may be behind the old one's. New ids must still come after those already read.
local function continue_after(stream, id)
  if id ~= '0-0' then redis.pcall('XADD', stream, id, 'letters', '') end
end

if redis.call('EXISTS', process, inbox) < 2 then
  redis.call('DEL', process)
  redis.call('HSET', process, 'epoch', ARGV[1])
  continue_after(inbox, ARGV[3])
  continue_after(notices, ARGV[4])
  redis.call('XADD', inbox, '*', 'letters', '')
elseif ARGV[5] == '1' then
  continue_after(inbox, ARGV[3])
  continue_after(notices, ARGV[4])
end

local ms, order = string.match(ARGV[3], '(%d+)-(%d+)')
redis.call('XTRIM', inbox, 'MINID', ms .. '-' .. (order + 1))
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('XTRIM', notices, 'MINID', string.format('%.0f', now - life))
redis.call('PEXPIRE', process, life)
redis.call('PEXPIRE', inbox, life)
redis.call('PEXPIRE', notices, life)

local latest = redis.call('XREVRANGE', notices, '+', '-', 'COUNT', 1)[1]
return { redis.call('HGET', process, 'epoch'), latest and latest[1] or '0-0', now }
