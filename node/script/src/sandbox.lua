-- Builds what scripts see, and returns the functions that compile and run them.
--
-- Nothing that a script can reach may be changed, so no script affects the next. No C function that it can reach runs
-- for longer than a pass over the interpreter's memory, since the hook that keeps time cannot interrupt one.
--
-- Lua names a function in an error by the variable that it was called through: hence the locals named as the originals.

local rust, libraries = ...
local check, caught = rust.check, rust.caught
local error, next, pairs, pcall, rawget, rawset, select, tonumber, type, unpack, xpcall =
  error, next, pairs, pcall, rawget, rawset, select, tonumber, type, unpack, xpcall
local concat, sub = table.concat, string.sub

local env = libraries
for name in ("_VERSION assert coroutine error gcinfo getmetatable ipairs math rawequal select setmetatable string " ..
  "table tonumber tostring type"):gmatch("%S+") do
  env[name] = _G[name]
end

-- Read-only tables: an empty stand-in for each, which the raw functions must not get around.

local READ_ONLY = "Attempt to modify a readonly table"
local originals = {}

local function refuse_write() error(READ_ONLY, 2) end

local function read_only(original, metatable)
  local stand_in = setmetatable({}, { __index = original, __newindex = refuse_write, __metatable = metatable or false })
  originals[stand_in] = original
  return stand_in
end

function env.rawget(t, ...) return rawget(originals[t] or t, ...) end

function env.next(t, key) return next(originals[t] or t, key) end

function env.pairs(t)
  if originals[t] then return env.next, t, nil end
  return pairs(t)
end

function env.rawset(t, ...)
  if originals[t] then error(READ_ONLY, 0) end
  return rawset(t, ...)
end

-- Errors

local function settle(ok, ...)
  if ok then return true, ... end
  return false, caught((...))
end

local function settle_as_text(ok, ...)
  if ok then return true, ... end
  local thrown = caught((...))
  local message = type(thrown) == "table" and rawget(thrown, "err")
  return false, type(message) == "string" and message or thrown
end

function env.pcall(...) return settle_as_text(pcall(...)) end

-- Lua may call a message handler with the hook off, so a script's own runs only once the stack has been unwound.
local function handle(handler, ok, ...)
  if ok then return true, ... end
  local is_handled, result = pcall(handler, caught((...)))
  if is_handled then return false, result end
  return false, "error in error handling"
end

function env.xpcall(body, handler) return handle(handler, pcall(body)) end

-- A new coroutine counts instructions from zero, so a tree of short ones would never meet the hook.
local create, resume, wrap = coroutine.create, coroutine.resume, coroutine.wrap
function coroutine.create(body) check() return create(body) end
function coroutine.wrap(body) check() return wrap(body) end
function coroutine.resume(...) return settle(resume(...)) end

function env.collectgarbage(option)
  if option == "count" then return collectgarbage("count") end
  if option == nil or option == "collect" or option == "step" then collectgarbage() end
  return option == "step" or 0
end

-- Tables

local getn, insert, remove, sort = table.getn, table.insert, table.remove, table.sort

-- Lua's C code overflows on indexes that are further apart.
local function check_index(index)
  index = tonumber(index)
  if index and not (index > -2 ^ 30 and index < 2 ^ 30) then error("index out of range") end
  return index
end

-- A table with holes can have a length in the billions, and a position can be negative.
local function check_shift(t, position)
  local moves = getn(t) - (check_index(position) or 1)
  if moves > 1000 then rust.check_moves(moves) end
end

function env.unpack(t, first, last)
  if first or last then check_index(first) check_index(last) end
  return unpack(t, first, last)
end

function table.insert(t, ...)
  if originals[t] then error(READ_ONLY, 0) end
  if select("#", ...) == 2 and type(t) == "table" then check_shift(t, (...)) end
  insert(t, ...)
end

function table.remove(t, position)
  if position and type(t) == "table" then check_shift(t, position) end
  return remove(t, position)
end

local function ascending(a, b) return a < b end

function table.sort(t, less)
  -- The hook runs only if the comparison is in Lua.
  sort(t, type(less) == "function" and function(a, b) return less(a, b) end or less or ascending)
end

local foreach, foreachi = table.foreach, table.foreachi
function table.foreach(t, visit) return foreach(t, function(key, value) return visit(key, value) end) end
function table.foreachi(t, visit) return foreachi(t, function(index, value) return visit(index, value) end) end

-- Functions that read any number of strings as numbers. A trial under the hook shows that there is time for it.

local function try_numbers(...)
  if select("#", ...) <= 16 then return end
  for _, value in ipairs({ ... }) do tonumber(value) end
end

local char, format, max, min = string.char, string.format, math.max, math.min
function string.char(...) try_numbers(...) return char(...) end
function string.format(...) try_numbers(...) return format(...) end
function math.max(...) try_numbers(...) return max(...) end
function math.min(...) try_numbers(...) return min(...) end

math.random, math.randomseed = rust.random, rust.randomseed

-- Patterns. Rust does the matching, and never calls back into Lua.

local gmatch, gsub, next_match = rust.as_strings, rust.gsub, rust.next_match
string.find, string.match, string.rep, string.dump = rust.find, rust.match, rust.rep, nil

function string.gmatch(text, pattern)
  text, pattern = gmatch(text, pattern)
  local from = 0
  local function advance(start, stop, ...)
    if not start then return end
    from = stop > start and stop or stop + 1
    return ...
  end
  return function() return advance(next_match(text, pattern, from, false)) end
end
string.gfind = string.gmatch

local function substitute(text, pattern, replace, most)
  local is_anchored = sub(pattern, 1, 1) == "^"
  local chunks, pieces, count, copied, from = {}, {}, 0, 0, 0
  local function add(start, stop, ...)
    if not start then return false end
    local value = replace(...) or sub(text, start + 1, stop)
    if type(value) ~= "string" and type(value) ~= "number" then
      error("invalid replacement value (a " .. type(value) .. ")")
    end
    pieces[#pieces + 1] = sub(text, copied + 1, start) .. value
    if #pieces == 1000 then chunks[#chunks + 1], pieces = concat(pieces), {} end
    count, copied, from = count + 1, stop, stop > start and stop or stop + 1
    return not is_anchored
  end
  while count + 1 <= most and add(next_match(text, pattern, from, true)) do end
  return concat(chunks) .. concat(pieces) .. sub(text, copied + 1), count
end

function string.gsub(text, pattern, replacement, most)
  local kind = type(replacement)
  if kind ~= "function" and kind ~= "table" then return gsub(text, pattern, replacement, most) end
  local gsub = rust.as_strings
  text, pattern, most = gsub(text, pattern, nil, most)
  return substitute(text, pattern, kind == "table" and function(key) return replacement[key] end or replacement, most)
end

-- Compiling

local globals

-- Some sources take quadratic time, so the parser gets them in pieces, with a look at the clock before each.
local function compile(source, name)
  if sub(source, 1, 1) == "\27" then return nil, "binary chunks are not accepted" end
  local read = 0
  local chunk, complaint = load(function()
    check()
    read = read + 1024
    return sub(source, read - 1023, read)
  end, name)
  if chunk then return setfenv(chunk, globals) end
  return nil, caught(complaint)
end

function env.loadstring(source, name)
  local loadstring = rust.as_strings
  source, name = loadstring(source, name or source)
  return compile(source, name:match("^%Z*"))
end

function env.load(read, name)
  local pieces = {}
  local ok, thrown = env.pcall(function()
    for piece in function() return read() end do
      if piece == "" then break end
      pieces[#pieces + 1] = piece
    end
  end)
  if not ok then return nil, thrown end
  return env.loadstring(concat(pieces), name or "=(load)")
end

-- Sealing

local redis = env.redis
for name, library in pairs(env) do
  if type(library) == "table" then env[name] = read_only(library) end
end
getmetatable("").__metatable = read_only({ __index = env.string })
globals = read_only(env, read_only({}))
env._G = globals
setmetatable(env, {
  __index = function(_, name)
    if type(name) ~= "string" and type(name) ~= "number" then name = type(name) end
    error("Script attempted to access nonexistent global variable '" .. name .. "'", 2)
  end,
})

local function run(script, keys, args, call, protected_call)
  env.KEYS, env.ARGV, redis.call, redis.pcall = keys, args, call, protected_call
  local ok, result = xpcall(script, rust.note_failure)
  env.KEYS, env.ARGV = false, false
  return ok, result
end

return compile, run
