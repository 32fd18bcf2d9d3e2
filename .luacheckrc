std = "lua51"
read_globals = { "redis", "KEYS", "ARGV" }
max_line_length = 120

-- admission.lua is put in front of these two, and declares their helpers.
files["**/admission.lua"] = { ignore = { "211/session_lives", "211/charge", "211/save_buckets" } }
for _, script in ipairs({ "**/admit.lua", "**/submit.lua" }) do
  files[script] = { read_globals = { "now", "session_lives", "charge", "save_buckets" } }
end
