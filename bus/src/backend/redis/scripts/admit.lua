-- Checks sessions and rate limits for requests whose queue is elsewhere, or that have none.
-- KEYS: the index of sessions, then sessions and buckets.
-- ARGV: the idle time, then a session and a bucket list for each request (see admission.lua).
-- Gives one word for each request: 'ok', 'session' or 'wait:…'.

local verdicts = {}
for i = 2, #ARGV, 2 do
  verdicts[#verdicts + 1] = not session_lives(ARGV[i]) and 'session' or charge(ARGV[i + 1]) or 'ok'
end
save_buckets()
return table.concat(verdicts, ' ')
