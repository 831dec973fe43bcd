-- Returns the part's fields and their values, in turn.
local reply = {}
for _, field in ipairs(fields_of_part()) do
  reply[#reply + 1] = field
  reply[#reply + 1] = redis.call('HGET', key, field)
end
return reply
