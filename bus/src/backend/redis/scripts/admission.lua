-- Shared by submit.lua and admit.lua: the session check and the rate limits.
-- KEYS[1] is the shard's index of sessions, and ARGV[1] a session's idle time in ms.
-- Each session and bucket is read at most once per batch, and written at most once.

local idle = tonumber(ARGV[1])
local now_us

local function now()
  if not now_us then
    local time = redis.call('TIME')
    now_us = time[1] * 1e6 + time[2]
  end
  return now_us
end

local sessions = { ['0'] = true }

-- `key` is a position in KEYS, or '0' for no session.
local function session_lives(key)
  if sessions[key] == nil then
    local name = KEYS[tonumber(key)]
    local left = redis.call('PTTL', name)
    sessions[key] = left > 0
    -- Renewing only now and then keeps a busy session from costing writes.
    if left > 0 and left < idle * 0.95 then
      redis.call('PEXPIRE', name, ARGV[1])
      index_session(name, math.floor(now() / 1000 + idle))
    end
  end
  return sessions[key]
end

-- A bucket's value is the time, in microseconds, at which its allowance is whole again.
local buckets, lists = {}, {}

-- `spec` is 'position:interval:burst ' for each bucket.
local function buckets_of(spec)
  if not lists[spec] then
    lists[spec] = {}
    for key, interval, burst in string.gmatch(spec, '(%d+):([%d.]+):(%d+)') do
      local name = KEYS[tonumber(key)]
      buckets[name] = buckets[name] or {
        debt = math.max((tonumber(redis.call('GET', name)) or 0) - now(), 0),
        interval = tonumber(interval),
        limit = interval * burst,
      }
      table.insert(lists[spec], buckets[name])
    end
  end
  return lists[spec]
end

-- Charges every bucket or none. Gives nil, or 'wait:' and the microseconds until there is room.
local function charge(spec)
  if spec == '' then return nil end
  local list, wait = buckets_of(spec), 0
  for _, bucket in ipairs(list) do
    wait = math.max(wait, bucket.debt + bucket.interval - bucket.limit)
  end
  if wait >= 1 then return string.format('wait:%.0f', wait) end
  for _, bucket in ipairs(list) do
    bucket.debt, bucket.charged = bucket.debt + bucket.interval, true
  end
end

local function save_buckets()
  for name, bucket in pairs(buckets) do
    if bucket.charged then
      local life = string.format('%.0f', math.ceil(bucket.debt / 1000) + 1)
      redis.call('SET', name, string.format('%.2f', now() + bucket.debt), 'PX', life)
    end
  end
end
