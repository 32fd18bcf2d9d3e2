#!lua flags=allow-oom
-- Tells a gateway which of its calls Redis has lost. The message goes behind any real outcome, which
-- entered the inbox when the call left the queue, so a call that was answered ignores it.
-- KEYS: the queue, the gateway's inbox.
-- ARGV: an entry id and the message to post if it is missing, for each call.

for i = 1, #ARGV, 2 do
  if not redis.call('XRANGE', KEYS[1], ARGV[i], ARGV[i])[1] then
    redis.call('XADD', KEYS[2], 'NOMKSTREAM', '*', 'letters', ARGV[i + 1])
  end
end
