-- ARGV[2] is `set`, `expire` or `remove`. ARGV[3] is `PX`, `PXAT` or `NEVER`, and ARGV[4] its milliseconds. For `set`,
-- the part's new fields and their values follow. Returns 0 if there was nothing to change, and otherwise 1.
local action, FIRST_FIELD = ARGV[2], 5
local LATEST_DEADLINE = 2 ^ 46 - 1

-- The empty form of the container at `above`, judged by a field below it.
local function container_of(field, above)
  local rest = above == '' and field or field:sub(#above + 2)
  return (rest .. '.'):find('^%d+%.') and '[]' or '{}'
end

local function any_data(is_wanted)
  for field in pairs(exists) do
    if not is_deadline(field) and is_wanted(field) then return field end
  end
end

local function paths_above()
  local paths, above = {}, path
  while above ~= '' do
    above = parent(above)
    paths[#paths + 1] = above
  end
  return paths
end

local function mismatch_with_containers()
  for _, above in ipairs(paths_above()) do
    local below = any_data(function(field) return is_below(field, above) end)
    local container = below and container_of(below, above) or redis.call('HGET', key, above)
    if (container == '[]' or container == '{}') and container ~= container_of(path, above) then
      return container == '[]' and 'a name where the object has an array' or 'an index where the object has a map'
    end
  end
end

-- A container with no child that lasts as long as itself gets its empty form as a field, which is what remains of it.
-- Any other field above the part is stale.
local function mend_containers()
  for _, above in ipairs(paths_above()) do
    local function lasts(field) return is_below(field, above) and deadline_below(above, field) == NEVER end
    if above == '' or any_data(lasts) then delete(above) else put(above, container_of(path, above)) end
  end
end

local function clear_part()
  for field in pairs(exists) do
    if is_in_part(field) then delete(field) end
  end
  for owner in pairs(own_deadline) do
    if is_in_part(owner) then own_deadline[owner] = nil end
  end
end

local deadline
if ARGV[3] ~= 'NEVER' then
  local time = redis.call('TIME')
  local now = time[1] * 1000 + math.floor(time[2] / 1000)
  deadline = ARGV[4] + (ARGV[3] == 'PX' and now or 0)
  if deadline > LATEST_DEADLINE then return redis.error_reply('ERR invalid expire time') end
  if deadline <= now then action, deadline = 'remove', nil end
end

-- One scalar in place of another, the commonest change, needs no look at the rest.
local is_scalar = #ARGV == FIRST_FIELD + 1 and ARGV[FIRST_FIELD] == path and path ~= ''
if action == 'set' and is_scalar and not deadline and scalar() and redis.call('HEXISTS', key, path .. DEADLINE) == 0 then
  write('HSETEX', key, 'KEEPTTL', 'FIELDS', 1, path, ARGV[FIRST_FIELD + 1])
  return 1
end

load_fields()
if action == 'set' then
  local mismatch = mismatch_with_containers()
  if mismatch then return redis.error_reply('ERR the path has ' .. mismatch) end
  clear_part()
  for index = FIRST_FIELD, #ARGV, 2 do put(ARGV[index], ARGV[index + 1]) end
elseif not any_data(is_in_part) or action == 'expire' and not deadline and not own_deadline[path] then
  return 0
elseif action == 'remove' then
  clear_part()
else
  for field in pairs(exists) do
    if is_in_part(field) and field ~= path .. DEADLINE then to_retime[#to_retime + 1] = field end
  end
end
if path ~= '' then set_own_deadline(deadline) end
mend_containers()
commit()
if path == '' then
  if deadline then write('PEXPIREAT', key, digits(deadline)) else write('PERSIST', key) end
end
return 1
