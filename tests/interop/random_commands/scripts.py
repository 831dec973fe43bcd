import hashlib

from .words import Group, mostly, one_of

# Each is given one key and two arguments.
SOURCES = [
    b"return {KEYS[1], ARGV[1], #ARGV, 3.9, -3.9, true, false, {1, {2}}, nil, 'unseen'}",
    b"return redis.call('TYPE', KEYS[1])",
    b"return redis.call('GET', KEYS[1])",
    b"return redis.pcall('INCRBY', KEYS[1], ARGV[1] .. 'x')",
    b"if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0",
    b"redis.call('SET', KEYS[1], ARGV[1]) return redis.call('LPUSH', KEYS[1], ARGV[2])",
    b"return redis.call('SET', KEYS[1], #ARGV[1] / 4, 'GET')",
    b"return {redis.status_reply('FINE'), redis.error_reply('MINE no'), redis.sha1hex(ARGV[1])}",
    b"return {{double = 1.5}, {map = {a = 1}}, {set = {b = true}}}",
    b"return cjson.decode(cjson.encode({ARGV[1], #ARGV[2]}))",
    b"return {cmsgpack.pack(ARGV), struct.pack('>I2s', #ARGV[1], 'x'), bit.tohex(bit.bxor(#ARGV[1], 255))}",
    b"return redis.call('NOSUCH')",
    b"return redis.call('GET')",
    b"return undefined",
    b"error('raised')",
    b"return (",
]
DIGESTS = [hashlib.sha1(source).hexdigest().encode() for source in SOURCES]

# These run their arguments as a command, so that every reply is also converted to Lua and back.
RELAYS = [b"return redis.pcall(unpack(ARGV))", b"redis.setresp(3) return redis.pcall(unpack(ARGV))"]

SCRIPTS = Group(
    "SCRIPT LOAD source",
    {
        "(EVAL|EVAL|EVAL_RO) source 1 string member member": 8,
        "(EVALSHA|EVALSHA_RO) digest one string member member": 4,
        "(EVAL|EVAL_RO) trivial one string": 1,
        "SCRIPT LOAD source": 2,
        "SCRIPT EXISTS digest...": 1,
        "SCRIPT (FLUSH [SYNC|ASYNC]|KILL|NOSUCH)": 0.5,
    },
    source=one_of(*SOURCES),
    digest=mostly(one_of(*DIGESTS), DIGESTS[0].upper(), b"f" * 40, b"short"),
    trivial=one_of(b"return #KEYS"),
    one=one_of(*[b"1"] * 9, b"-1", b"9", b"x"),
)
