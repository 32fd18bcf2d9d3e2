#!lua flags=allow-oom
-- Edits rows of tables in one step. A table is a hash, and a row's value is '<expiry in ms, or 0> <value>'.
-- KEYS: the table of each edit.
-- ARGV: for each edit, the row, 'set' or 'add' (only if absent) or 'remove', its life in ms or 0, the value.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

for i, key in ipairs(KEYS) do
  local row, action, life, value = unpack(ARGV, 4 * i - 3, 4 * i)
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
