"""Random commands that ringcache and Redis 8.2 both have, with replies that do not depend on when they run.

Every expiry is therefore over at once, or at least a day away.
"""

import random

KEYS = [b"a", b"b", b"ab", b"n", b"{t}1", b"{t}2", b"", b"\xff\r\n\0", b"k" * 300]
INTEGERS = [b"0", b"1", b"-1", b"7", b"-12345", b"9223372036854775807", b"-9223372036854775808"]
NOT_INTEGERS = [b"", b"x", b" 1", b"1 ", b"+1", b"01", b"-0", b"1.5", b"9223372036854775808"]
VALUES = [*INTEGERS, *NOT_INTEGERS, b"\0\xff\r\n", b"v" * 70, b"w" * 5000]
# Redis adds in 80 bits. Small sums of these are exact in 64 too.
FLOATS = [b"0", b"1", b"-0.5", b"2.25", b"1e2", b"+.5", b"3.", b"", b"x", b" 1", b"1 ", b"nan", b"inf", b"-inf"]
PATTERNS = [
    b"*",
    b"a*",
    b"?",
    b"*b",
    b"[ab]",
    b"[^a]*",
    b"[a-n]",
    b"[n-a]",
    b"{t}?",
    b"\\a",
    b"[",
    b"[a",
    b"",
    b"k*k*k",
]
BAD_TIMES = [b"0", b"-1", b"9223372036854775807", b"-9223372036854775808", *NOT_INTEGERS]
DAY_S = 86400
# In the year 3000, beyond every relative expiry.
FAR_S = 32503680000


class Commands:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        # No two relative expiries are alike, so that GT and LT never hinge on the moment at which each was set.
        self.spans_s = self.random.sample(range(DAY_S, 1000 * DAY_S, 3600), 20_000)

    def next(self):
        weights, makers = zip(
            (20, self.set),
            (20, self.read),
            (12, self.count),
            (3, self.count_floats),
            (15, self.expire),
            (6, self.getex),
            (10, self.several_keys),
            (4, self.whole_database),
            (3, self.connection),
            strict=True,
        )
        [make] = self.random.choices(makers, weights)
        name, *args = make()
        return [self.pick([name, name.lower(), name.title()]), *self.perhaps_spoiled(args)]

    def perhaps_spoiled(self, args):
        """Only the end changes, so that no word moves into the place of a time."""
        spoiled = [args[:-1], [], [*args, b"bogus"], [*args, b"bogus", b"bogus"]]
        return self.pick(spoiled) if self.random.random() < 0.06 else args

    def key(self):
        return self.pick(KEYS)

    def value(self):
        return self.pick(VALUES)

    def some(self, options, most):
        chosen = self.random.choices(options, k=self.random.randint(0, most))
        return [word for option in chosen for word in (option() if callable(option) else [self.any_case(option)])]

    def any_case(self, word):
        return self.pick([word, word.lower()])

    def time(self, unit):
        """A time in the unit of EX, PX, EXAT or PXAT."""
        if self.random.random() < 0.2:
            return self.pick(BAD_TIMES)
        if unit.endswith(b"AT"):
            seconds = self.pick([1, FAR_S, FAR_S + DAY_S, FAR_S + 2 * DAY_S])
        else:
            seconds = self.spans_s.pop()
        return b"%d" % (seconds if unit.startswith(b"E") else seconds * 1000 + self.pick([0, 499, 500]))

    def expiry(self):
        unit = self.pick([b"EX", b"PX", b"EXAT", b"PXAT"])
        return [self.any_case(unit), self.time(unit)]

    def set(self):
        options = self.some([b"NX", b"XX", b"GET", b"KEEPTTL", self.expiry, self.expiry], 3)
        return self.pick(
            [
                [b"SET", self.key(), self.value()],
                [b"SET", self.key(), self.value(), *options],
                [b"SET", self.key(), self.value(), *options],
                [b"SETNX", self.key(), self.value()],
                [b"SETEX", self.key(), self.time(b"EX"), self.value()],
                [b"PSETEX", self.key(), self.time(b"PX"), self.value()],
            ]
        )

    def read(self):
        names = [b"GET", b"GET", b"GETDEL", b"TYPE", b"TTL", b"PTTL", b"EXPIRETIME", b"PEXPIRETIME", b"PERSIST"]
        return [self.pick(names), self.key()]

    def count(self):
        if self.random.random() < 0.5:
            return [self.pick([b"INCR", b"DECR"]), self.key()]
        return [self.pick([b"INCRBY", b"DECRBY"]), self.key(), self.pick([*INTEGERS * 3, *NOT_INTEGERS])]

    def count_floats(self):
        """On a key of its own, which never holds an integer too large for a 64-bit float."""
        if self.random.random() < 0.3:
            return [b"SET", b"float", self.pick(FLOATS)]
        return [b"INCRBYFLOAT", b"float", self.pick(FLOATS)]

    def expire(self):
        units = {b"EXPIRE": b"EX", b"PEXPIRE": b"PX", b"EXPIREAT": b"EXAT", b"PEXPIREAT": b"PXAT"}
        name = self.pick(list(units))
        return [name, self.key(), self.time(units[name]), *self.some([b"NX", b"XX", b"GT", b"LT"], 2)]

    def getex(self):
        return [b"GETEX", self.key(), *self.some([b"PERSIST", b"KEEPTTL", *[self.expiry] * 4], 2)]

    def several_keys(self):
        keys = self.random.choices(KEYS, k=self.random.randint(1, 4))
        if self.random.random() < 0.3:
            return [b"MSET", *(word for key in keys for word in [key, self.value()])]
        return [self.pick([b"MGET", b"MGET", b"EXISTS", b"TOUCH", b"DEL", b"UNLINK"]), *keys]

    def whole_database(self):
        scan_options = [
            lambda: [b"MATCH", self.pick(PATTERNS)],
            lambda: [b"COUNT", self.pick([b"1", b"100", b"0", b"-1", b"x"])],
            lambda: [b"TYPE", self.pick([b"string", b"STRING", b"hash"])],
        ]
        scan = [b"SCAN", self.pick([b"0", b"0", b"0", b"x"]), *self.some(scan_options, 2)]
        flush = [self.pick([b"FLUSHDB", b"FLUSHALL"]), *self.some([b"SYNC", b"ASYNC"], 2)]
        return self.pick([[b"DBSIZE"], [b"KEYS", self.pick(PATTERNS)], scan] * 3 + [flush])

    def connection(self):
        select = [b"SELECT", self.pick([b"0", b"0", b"1", b"15", b"16", b"-1", b"x"])]
        return self.pick(
            [select, select, [b"PING"], [b"PING", self.value()], [b"ECHO", self.value()], [b"NOSUCH", b"a"]]
        )
