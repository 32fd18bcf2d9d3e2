std = "lua51"
read_globals = { "redis", "KEYS", "ARGV" }
max_line_length = 120

-- These are put in front of other scripts (see connection/script.rs), and declare helpers for them.
local helpers = {
  admission = { "now", "session_lives", "charge", "save_buckets" },
  keys = { "obstacle_to", "end_key" },
  line = { "look_at_line", "refusal_of", "join_line" },
  rights = { "may_run" },
  session_index = { "index_session" },
}
for script, names in pairs(helpers) do
  local unused = {}
  for _, name in ipairs(names) do
    table.insert(read_globals, name)
    table.insert(unused, "211/" .. name)
  end
  files["**/" .. script .. ".lua"] = { ignore = unused }
end
