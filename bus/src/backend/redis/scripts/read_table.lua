#!lua flags=allow-oom
-- Reads a table (see edit_tables.lua), and drops the rows that have expired.
-- KEYS: the table.
-- ARGV: one row, or nothing for all.
-- Gives {row, value} for each.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local all = ARGV[1] and { ARGV[1], redis.call('HGET', KEYS[1], ARGV[1]) } or redis.call('HGETALL', KEYS[1])

local rows = {}
for i = 1, #all, 2 do
  local expiry = all[i + 1] and string.match(all[i + 1], '^%d+')
  if expiry and (expiry == '0' or tonumber(expiry) > now) then
    rows[#rows + 1] = { all[i], string.sub(all[i + 1], #expiry + 2) }
  elseif expiry then
    redis.call('HDEL', KEYS[1], all[i])
  end
end
return rows
