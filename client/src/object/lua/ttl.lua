-- Answers as PTTL does. A part lasts as long as its last field, but no longer than the key.
local longest = -2
for _, field in ipairs(fields_of_part()) do
  local ttl = redis.call('HPTTL', key, 'FIELDS', 1, field)[1]
  if ttl == -1 then return redis.call('PTTL', key) end
  longest = math.max(longest, ttl)
end
local of_key = redis.call('PTTL', key)
return of_key >= 0 and math.min(of_key, longest) or longest
