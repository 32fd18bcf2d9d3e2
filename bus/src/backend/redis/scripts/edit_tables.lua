#!lua flags=allow-oom
-- Edits rows of tables in one step. A table is a hash, and a row's value is '<expiry in ms, or 0> <value>'.
-- KEYS: tables and parcels.
-- ARGV: for each edit, the table's key position, the row, 'set' or 'add' (only if absent) or 'remove', its life in ms
--       or 0, the value, and the key position and number of pieces of a parcel that holds it instead, or 0 and 0.
-- Gives 1, or 0 if a piece is missing. Then nothing was done.

local values = {}
for i = 1, #ARGV, 7 do
  local pieces = { ARGV[i + 4] }
  for index = 1, tonumber(ARGV[i + 6]) do
    pieces[index] = redis.call('HGET', KEYS[tonumber(ARGV[i + 5])], index - 1)
    if not pieces[index] then return 0 end
  end
  values[i] = table.concat(pieces)
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

for i = 1, #ARGV, 7 do
  local key, value, row, action, life = KEYS[tonumber(ARGV[i])], values[i], unpack(ARGV, i + 1, i + 3)
  life = tonumber(life)
  local left = redis.call('PTTL', key)
  local old = action == 'add' and redis.call('HGET', key, row)
  local expiry = old and tonumber(string.match(old, '^%d+'))
  if action == 'remove' then
    redis.call('HDEL', key, row)
  elseif not expiry or expiry > 0 and expiry <= now then
    redis.call('HSET', key, row, string.format('%.0f ', life > 0 and now + life or 0) .. value)
    -- The table lives as long as its longest-lived row.
    if life == 0 then
      redis.call('PERSIST', key)
    elseif left ~= -1 and left < life then
      redis.call('PEXPIRE', key, string.format('%.0f', life))
    end
  end
end
return 1
