"""Commands for keys of any type, for whole databases and for the connection."""

from .dice import Dice
from .words import Draw, Group, between, mostly, one_of, own_key

database = mostly(one_of(b"0", b"0", b"0", b"0", b"1"), b"15", b"256", b"-1", b"x")
TWO_ALIKE = "(string string|hash hash|list list|set set|zset zset|stream stream)"

KEYS = Group(
    "EXPIRE key seconds ; PEXPIREAT key unix_ms",
    {
        "(DEL|UNLINK) anywhere...": 1,
        "(EXISTS|TOUCH) anywhere...": 2,
        "(TYPE|TTL|PTTL|EXPIRETIME|PEXPIRETIME|PERSIST) key": 12,
        "(EXPIRE key seconds|PEXPIRE key ms) [NX|XX|GT|LT] [NX|XX|GT|LT]": 5,
        "(EXPIREAT key unix_seconds|PEXPIREAT key unix_ms) [NX|XX|GT|LT] [NX|XX|GT|LT]": 5,
        f"(RENAME|RENAMENX) {TWO_ALIKE}": 3,
        f"COPY {TWO_ALIKE} [DB database] [REPLACE]": 3,
        "MOVE key (0|1|database) ; TTL same": 2,
        "OBJECT (ENCODING|REFCOUNT|IDLETIME|FREQ) key": 2,
        "OBJECT (HELP|NOSUCH)": 0.2,
    },
    database=database,
)

DATABASES = Group(
    "SELECT 0",
    {
        "KEYS pattern": 3,
        "SCAN cursor [MATCH pattern|COUNT page|TYPE (STRING|HASH|LIST|SET|ZSET|STREAM)]...": 3,
        # Redis counts a key that was set with a past deadline until something looks at it.
        "SCAN 0 COUNT 1000 ; DBSIZE": 1,
        "RANDOMKEY": 1,
        "(FLUSHDB|FLUSHALL) [SYNC|ASYNC] [SYNC|ASYNC]": 0.3,
        "SELECT database": 3,
        "(PING [member]|ECHO member|NOSUCH member)": 2,
    },
    database=database,
)


def tagged(*patterns: bytes) -> Draw:
    return lambda dice: dice.tag + dice.choice(patterns)


def names(dice: Dice) -> list[bytes]:
    """A different one for each digit, since Redis leaves the order of equal names open."""
    letters = dice.sample([b"a", b"b", b"c", b"ab", b"B", b"10", b"9"], 5)
    return [word for digit, name in enumerate(letters) for word in [b"%sname%d" % (dice.tag, digit), name]]


ORDER = "[LIMIT index index] [ASC|DESC]"

SORTING = Group(
    "RPUSH digit_list digit... ; SADD digit_set digit... ; ZADD digit_zset (digit digit)...",
    {
        f"(SORT|SORT_RO) (list|set|zset) {ORDER} [ALPHA|ALPHA STORE list]": 4,
        "DEL (digit_list|digit_set|digit_zset|weight|record)": 1,
        "(SET weight|HSET record field) (digit|float)": 3,
        f"(SORT|SORT_RO) (digit_list|digit_set|digit_zset) [BY lookup] [GET (lookup|#)]... {ORDER} [STORE list]": 5,
        f"SORT (digit_list|digit_zset) BY NOSORT [GET lookup] {ORDER} [STORE list]": 2,
        f"SORT digit_set BY NOSORT {ORDER} STORE list": 0.5,
        f"MSET names ; SORT (digit_list|digit_set|digit_zset) BY name ALPHA {ORDER}": 1,
    },
    digit=between(0, 4),
    digit_list=own_key(b"digit-list"),
    digit_set=own_key(b"digit-set"),
    digit_zset=own_key(b"digit-zset"),
    weight=own_key(*(b"weight%d" % digit for digit in range(5))),
    record=own_key(*(b"record%d" % digit for digit in range(5))),
    field=one_of(b"field"),
    lookup=tagged(b"weight*", b"weight*", b"record*->field", b"record*->other", b"record*", b"weight*->"),
    name=tagged(b"name*"),
    names=names,
)
