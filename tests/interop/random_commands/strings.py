"""Strings, as values, counters, ranges, bits and HyperLogLogs."""

from .words import EXPIRY, INTEGERS, MAX, MIN, NOT_INTEGERS, Group, between, bulk, by_size, mostly, one_of, own_key

value = one_of(*INTEGERS, *NOT_INTEGERS, b"\0\xff\r\n", b"\xff" * 9, b"v" * 70, b"w" * 5000)

STRINGS = Group(
    "SET string value ; SET string integer ; SET text letters",
    {
        "SET string value": 3,
        f"SET string value [NX|XX|GET|KEEPTTL|{EXPIRY}]...": 8,
        "SET string value [GET] IFEQ value [KEEPTTL|EX seconds]": 1,
        "SET string 7 ; SET same value IFEQ (7|7|value) [NX|XX|GET]": 1,
        "(SETNX|GETSET|APPEND) string value": 4,
        "(SETEX string seconds|PSETEX string ms) value": 2,
        "(GET|GET|STRLEN|GETDEL) string": 8,
        f"GETEX string [PERSIST|KEEPTTL|{EXPIRY}] [PERSIST|{EXPIRY}]": 3,
        "(INCR|DECR) string": 2,
        "(INCRBY|DECRBY) string integer": 3,
        "(SET|INCRBYFLOAT|INCRBYFLOAT) sum float": 2,
        "MGET anywhere...": 2,
        "MSET (string value)...": 1,
        "MSET (anywhere value)...": 0.2,
        "MSETNX (string value)...": 1,
        "(GETRANGE|SUBSTR) string index index": 4,
        "SETRANGE string offset value": 2,
        "SET text letters": 1,
        "LCS text (text|text|hash) [LEN|IDX|IDX|MINMATCHLEN index|WITHMATCHLEN]...": 2,
    },
    value=value,
    # It never holds an integer too large for a 64-bit float.
    sum=own_key(b"sum"),
    # LCS takes the product of two lengths, so these stay short.
    text=own_key(b"text1", b"text2"),
    letters=lambda dice: bytes(dice.choices(b"abc", k=dice.randrange(30))),
    offset=mostly(between(0, 80), b"-1", b"x", b"536870913", MAX),
)

BITS = Group(
    "SET string noise",
    {
        "SETBIT string offset bit": 4,
        "GETBIT string offset": 2,
        "GET string": 2,
        "BITCOUNT string [index index [BYTE|BIT]]": 3,
        "BITCOUNT string offset offset BIT": 1,
        "BITPOS string bit [index [index [BYTE|BIT]]]": 4,
        "BITPOS string bit offset offset BIT": 1,
        "BITOP (AND|OR|XOR|NOT) string string...": 3,
        "BITFIELD string [OVERFLOW (WRAP|SAT|FAIL)|GET type place|(SET|INCRBY) type place amount]...": 4,
        "BITFIELD string OVERFLOW (WRAP|SAT|FAIL) ((SET|INCRBY) type place amount)...": 3,
        "BITFIELD_RO string [GET type place]... [SET type place amount]": 2,
    },
    noise=lambda dice: dice.randbytes(dice.many()),
    bit=mostly(one_of(b"0", b"1"), b"2", b"-1", b"x"),
    offset=mostly(by_size(between(0, 90), between(0, 50_000)), b"-1", b"x", b"4294967296"),
    type=mostly(one_of(*b"u1 i1 u4 i5 u8 i8 i16 u31 u63 i63 i64".split()), b"u64", b"i65", b"i0", b"x8", b"U8", b""),
    place=mostly(one_of(*b"0 1 7 8 13 100 #0 #1 #3".split()), b"-1", b"#-1", b"#", b"x", b"4294967296"),
    amount=mostly(between(-300, 300), MAX, MIN, b"4611686018427387904", b"x"),
)

HYPERLOGLOGS = Group(
    "PFADD log visitors",
    {
        "PFADD log [member...]": 4,
        "PFADD log visitors": 2,
        "PFCOUNT log...": 4,
        "PFMERGE log [log...]": 2,
        "(DEL|TYPE|TTL) log": 1,
        "EXPIRE log seconds": 0.5,
        "DEL other ; (SET|RPUSH) other member ; (PFADD other member|(PFCOUNT|PFMERGE) [log] other [log])": 1,
    },
    log=own_key(b"log1", b"log2", b"log3"),
    other=own_key(b"not-a-log"),
    visitors=bulk(between(0, 1_000_000)),
)
