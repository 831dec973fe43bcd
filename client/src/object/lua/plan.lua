-- The hash as it will be. A change is planned in full before any of it is written, so that a refusal changes nothing.
--
-- Every field expires with the soonest deadline at or above its path. The root's is the key's own.
local NEVER = math.huge
-- `unpack` takes about 8,000 values.
local BATCH = 7000

local exists, own_deadline = {}, {}
local to_put, values, to_retime, to_delete = {}, {}, {}, {}

local function load_fields()
  for _, field in ipairs(redis.call('HKEYS', key)) do
    exists[field] = true
    if is_deadline(field) then
      own_deadline[field:sub(1, -#DEADLINE - 1)] = tonumber(redis.call('HGET', key, field))
    end
  end
end

local function without_escapes(field)
  return (field:gsub('\\.', '__'))
end

local function parent(field)
  return field:sub(1, (without_escapes(field):match('^.*()%.') or 1) - 1)
end

-- The soonest deadline on the way from a field up to, but not including, a path above it.
local function deadline_below(above, field)
  local soonest = NEVER
  while next(own_deadline) and field ~= above do
    soonest, field = math.min(soonest, own_deadline[field] or NEVER), parent(field)
  end
  return soonest
end

local function digits(number)
  return string.format('%.0f', number)
end

local function put(field, value)
  to_put[#to_put + 1], values[field], exists[field], to_delete[field] = field, value, true, nil
end

local function delete(field)
  if exists[field] then exists[field], to_delete[field] = nil, true end
end

local function set_own_deadline(deadline)
  own_deadline[path] = deadline
  if deadline then put(path .. DEADLINE, digits(deadline)) else delete(path .. DEADLINE) end
end

-- A node that runs out of memory half-way has lost the old object, and half of a new one would be worse than none.
local has_written = false
local function write(...)
  local reply = redis.pcall(...)
  if type(reply) == 'table' and reply.err then
    if not has_written then error(reply) end
    redis.call('DEL', key)
    error(redis.error_reply('ERR the object could not be written in full, and was deleted: ' .. reply.err))
  end
  has_written = true
end

local function in_batches(words, send)
  for first = 1, #words, BATCH do
    local last = math.min(first + BATCH - 1, #words)
    send(last - first + 1, unpack(words, first, last))
  end
end

-- The fields, each followed by its value if there are values, grouped by when they expire.
local function by_deadline(fields, values_of_fields)
  local groups = {}
  for _, field in ipairs(fields) do
    local deadline = deadline_below('', field)
    local words = groups[deadline] or {}
    groups[deadline] = words
    words[#words + 1] = field
    words[#words + 1] = values_of_fields[field]
  end
  return groups
end

-- Deletes come last, so that the key does not lose its own expiry by being empty for a moment.
local function commit()
  for deadline, words in pairs(by_deadline(to_put, values)) do
    in_batches(words, function(count, ...)
      if deadline == NEVER then return write('HSET', key, ...) end
      write('HSETEX', key, 'PXAT', digits(deadline), 'FIELDS', count / 2, ...)
    end)
  end
  for deadline, fields in pairs(by_deadline(to_retime, {})) do
    in_batches(fields, function(count, ...)
      if deadline == NEVER then return write('HPERSIST', key, 'FIELDS', count, ...) end
      write('HPEXPIREAT', key, digits(deadline), 'FIELDS', count, ...)
    end)
  end
  local stale = {}
  for field in pairs(to_delete) do stale[#stale + 1] = field end
  in_batches(stale, function(_, ...) write('HDEL', key, ...) end)
end

