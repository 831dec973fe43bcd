-- Starts every script on an object. KEYS[1] is its hash, and ARGV[1] the path of a part.
local key, path = KEYS[1], ARGV[1]

-- The field PATH.\ttl holds the deadline that was given to PATH itself.
local DEADLINE = '.\\ttl'

local function is_deadline(field)
  return field:sub(-#DEADLINE) == DEADLINE
end

local function is_below(field, above)
  return field ~= above and (above == '' or field:sub(1, #above + 1) == above .. '.')
end

local function is_in_part(field)
  return field == path or is_below(field, path)
end

-- The part's value if it is a scalar, which has nothing below it and so needs no search.
local function scalar()
  local value = redis.call('HGET', key, path)
  return value ~= '{}' and value ~= '[]' and value
end

local function fields_of_part()
  if scalar() then return {path} end
  local fields = {}
  for _, field in ipairs(redis.call('HKEYS', key)) do
    if is_in_part(field) and not is_deadline(field) then fields[#fields + 1] = field end
  end
  return fields
end

