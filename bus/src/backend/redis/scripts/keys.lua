-- Shared by the scripts that use idempotency keys. A key's value is a header and, once its call has ended, a second
-- line with the outcome. The header is 'state,entry,call,life,…', where the state is 'open', 'done', or 'free' for a
-- call that did not run. The life is how many ms the outcome is kept. A key that has moved to another shard is
-- 'revoked,claim' (see key_home.rs).

-- Gives the header of the call that has the key, or 'revoked' if the claim no longer holds.
local function obstacle_to(key, claim)
  local header = string.match(redis.call('GET', key) or 'free', '^[^\n]*')
  local revoked = string.match(header, '^revoked,(%d+)')
  if revoked then return tonumber(claim) <= tonumber(revoked) and 'revoked' end
  return string.sub(header, 1, 4) ~= 'free' and header
end

-- Stores an outcome, unless the key has one, or is another call's by now.
local function end_key(key, call, state, outcome)
  local rest, owner, life = string.match(redis.call('GET', key) or '', '^open(,[^,]+,([^,]+),(%d+),.*)')
  if owner == call then redis.call('SET', key, state .. rest .. '\n' .. outcome, 'PX', life) end
end
