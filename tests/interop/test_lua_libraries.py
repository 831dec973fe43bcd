"""Lua's patterns, cjson, cmsgpack, struct and bit give the same bytes and errors as in Redis 8.8, on random input."""

import random
import struct

import pytest

from tolerated import as_redis_words_it
from wire import Wire


def words(text):
    return text.split()


CASES = 1500
NUMBERS = [0, 1, 31, 32, 33, 127, 128, 129, 255, 256, 32768, 32769, 65536, 2**31, 2**31 + 1, 2**32, 2**53, 1e14, 1e-5]
JSON = [
    *words('{ } [ ] : , " \\ true false null 0 1 - + . e E 0x1F 007 1e999 nan inf Infinity é'),
    *words(r'"a" {"a": [1, ]} \n \/ \u00e9 \ud83d \ude00 \u0000 \u12'),
    " ",
    "\0",
]
PATTERN = words(
    "a a b . %a %d %s %W %z %. [ab] [^a] []] [a-c] [%d-] [ ] % * + - ? ^ $ ( ) () (a) (.-) %1 %b() %b %f[a] %f"
)
FORMAT = [*words("b B h H l L T i I i1 i3 I6 i8 I12 i33 f d x c c2 c0 s < > ! !2 !4 !3 z"), " "]
SETTINGS = words("""
    encode_sparse_array(true) encode_sparse_array(false,1,2) encode_sparse_array(nil,0) encode_max_depth(2)
    encode_number_precision(3) encode_number_precision(15) encode_invalid_numbers(true) encode_invalid_numbers('null')
    encode_keep_buffer('x') decode_max_depth(1) decode_invalid_numbers('off') decode_invalid_numbers()""")
# Shows all that a call returns, with its types and every bit of its numbers.
SHOW = """local function show(...)
  local shown = {}
  for i = 1, select('#', ...) do
    local value = select(i, ...)
    if type(value) == 'number' then shown[i] = {value ~= value and 'nan' or string.format('%.17g', value)}
    elseif type(value) ~= 'table' then shown[i] = type(value) .. ' ' .. tostring(value)
    else shown[i] = {} for k, v in pairs(value) do table.insert(shown[i], show(k, v)) end end
  end
  return shown
end
"""


def joined(dice, pieces, most):
    return "".join(dice.choices(pieces, k=dice.randint(0, most)))


def quoted(text):
    return "'" + "".join(f"\\{byte:03}" for byte in (text.encode() if isinstance(text, str) else text)) + "'"


def number(dice):
    size = dice.choice([dice.choice(NUMBERS), dice.randrange(40) / 4, dice.random() * 10 ** dice.randint(-9, 18)])
    return repr(size * dice.choice([1, -1]) or 0)


def value(dice, depth=3):
    match dice.randrange(7 if depth else 4):
        case 0:
            return dice.choice(["nil", "true", "false", "cjson.null", "1/0", "-1/0", "2^63", "-2^63", "type"])
        case 1:
            return quoted(dice.randbytes(dice.choice([0, 3, 31, 32, 256])))
        case 2 | 3:
            return number(dice)
        case 4 | 5:
            return "{" + ",".join(value(dice, depth - 1) for _ in range(dice.choice([0, 1, 2, 3, 16 // depth]))) + "}"
    keys = dice.sample(["'a'", "'name'", "'a/b'", "1", "2", "5", "20", "-1", "1.5"], dice.randrange(4))
    return "{" + ",".join(f"[{key}]={value(dice, depth - 1)}" for key in keys) + "}"


def patterns(dice):
    text, pattern = quoted(joined(dice, "aaabb1 ().]\0", 10)), quoted(joined(dice, PATTERN, 5))
    position = dice.choice(["nil", *map(str, range(-3, 5)), "50"])
    templates = ["'<%0>'", "'%1%%'", "'%2'", "'x%'", "7", "{a=1,b=false,[1]='x',aa={}}", "function(a,b) return b end"]
    return dice.choice(
        [
            f"string.find({text}, {pattern}, {position}, {dice.choice(['nil', 'nil', 'true'])})",
            f"string.match({text}, {pattern}, {position})",
            f"string.gsub({text}, {pattern}, {dice.choice(templates)}, {position})",
            f"(function(t) for a, b in string.gmatch({text}, {pattern}) do t[#t+1] = {{a, b}} end return t end)({{}})",
            f"string.rep({text}, {dice.randint(-1, 9)})",
        ]
    )


def cjson(dice):
    call = dice.choice(["encode(%s)", "decode(cjson.encode(%s))"]) % value(dice)
    call = dice.choice([call, f"decode({quoted(joined(dice, JSON, 5))})", f"decode({quoted(json_string(dice))})"])
    return f"(function(json) return json.{dice.choice(SETTINGS)}, json.{call} end)(cjson.new())"


def json_string(dice):
    return '"' + joined(dice, JSON[-12:], 4) + '"'


def cmsgpack(dice):
    tags = [*range(0xC0, 0xE1), 0, 0, 0, 1, 2, 0x81, 0x92, 0xA1, 0xFF]
    data = quoted(bytes(dice.choices(tags, k=dice.randrange(12))))
    return dice.choice(
        [
            f"cmsgpack.pack({value(dice)}, {value(dice)})",
            f"cmsgpack.unpack(cmsgpack.pack({value(dice)}))",
            f"cmsgpack.unpack_one({data}, {dice.randint(-1, 3)})",
            f"cmsgpack.unpack_limit({data}, {dice.randint(0, 3)}, {dice.randint(0, 2)})",
        ]
    )


def structs(dice):
    layout = joined(dice, FORMAT, 4)
    data = struct.pack("b", dice.randrange(4)) + dice.randbytes(dice.randrange(40)) + b"\0"
    return dice.choice(
        [
            f"struct.pack('{layout}', {', '.join(number(dice) for _ in range(4))})",
            f"struct.unpack('{layout.replace('I12', 'I7')}', {quoted(data)}, {dice.randint(0, 3)})",
            f"struct.size('{layout.replace('z', '?')}')",
        ]
    )


def bit(dice):
    name = dice.choice(words("tobit tohex bnot band bor bxor lshift rshift arshift rol ror bswap"))
    return f"bit.{name}({', '.join(number(dice) for _ in range(dice.randrange(4)))})"


def seeded_random(dice):
    return f"math.randomseed({dice.randint(-9, 10**9)}), math.random(), math.random(-5, {dice.randint(-9, 999)})"


@pytest.mark.parametrize("expression", [patterns, cjson, cmsgpack, structs, bit, seeded_random])
def test_a_library(expression, lone_node, redis_port, seed):
    dice = random.Random(seed)
    with Wire(lone_node.redis_port, 2) as ringcache, Wire(redis_port, 2) as redis:
        for _ in range(CASES):
            code = expression(dice)
            command = [b"EVAL", f"{SHOW} return show({code})".encode(), b"0"]
            assert as_redis_words_it(ringcache.call(command)) == redis.call(command), code
