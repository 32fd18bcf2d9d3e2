-- Shared by the scripts that use channels, to which a user need have no right.

-- Asks first, since trying would leave an entry in the ACL log. Some providers cannot be asked.
local function may_run(...)
  local is_known, is_allowed = pcall(function(...) return redis.acl_check_cmd(...) end, ...)
  return is_known and is_allowed
end
