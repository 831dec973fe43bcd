"""The seeded source of keys and times, and what one word of a command has to know of the others."""

import random
from collections.abc import Sequence

KEY_NAMES = {
    "string": [b"a", b"ab", b"", b"\xff\r\n\0", b"k" * 300],
    "hash": [b"h1", b"h2"],
    "list": [b"l1", b"l2", b"l3"],
    "set": [b"s1", b"s2", b"s3"],
    "zset": [b"z1", b"z2", b"z3"],
    "stream": [b"x1", b"x2"],
}
ALL_KEY_NAMES = [name for names in KEY_NAMES.values() for name in names]

HOUR_S = 3600
DAY_S = 24 * HOUR_S
# In the year 3000, beyond every relative expiry.
FAR_S = 32503680000
# The longest of the expiries that `fleeting` allows.
FLEETING_MS = 40


class Dice(random.Random):
    """
    `large` lets collections outgrow Redis's compact encodings. The keys of one command start with the same one of
    `tags`. An expiry is over at once or at least a day away, so that no reply depends on when its command runs,
    unless `fleeting` is set.
    """

    def __init__(self, seed: int, *, large: bool, tags: Sequence[bytes] = (b"",), fleeting: bool = False) -> None:
        super().__init__(seed)
        self.large = large
        self.tags = tags
        self.fleeting = fleeting
        self.tag = tags[0]
        # Inside a transaction or a script.
        self.nested = False
        # Inside a script or a watched transaction, which cannot be split by slot.
        self.one_slot = False
        self.last_key = b""
        self.last_count = 0
        self.spans_s: set[int] = set()

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def few(self) -> int:
        return self.choice([1, 1, 2, 2, 3, 4])

    def many(self) -> int:
        """How many elements to add at once, some of them twice. Redis changes encodings past 128 and 512 elements."""
        return self.choice([130, 170, 200, 400, 800, 1000, 2500]) if self.large else self.randint(4, 14)

    def named_key(self, *names: bytes) -> bytes:
        self.last_key = self.tag + self.choice(names)
        return self.last_key

    def key(self, kind: str) -> bytes:
        """Mostly one that holds this kind of value, or nothing."""
        return self.named_key(*(ALL_KEY_NAMES if self.chance(0.05) else KEY_NAMES[kind]))

    def time(self, *, ticks_per_second: int, absolute: bool) -> bytes:
        if self.fleeting and not absolute and ticks_per_second == 1000 and self.chance(0.5):
            return b"%d" % self.randint(1, FLEETING_MS)
        seconds = self.choice([1, FAR_S, FAR_S, FAR_S + DAY_S, FAR_S + 2 * DAY_S]) if absolute else self.fresh_span_s()
        return b"%d" % (seconds * ticks_per_second + self.choice([0, 499, 500]) * ticks_per_second // 1000)

    def fresh_span_s(self) -> int:
        """No two are alike, so that GT and LT never hinge on the moment at which each was set."""
        while (span_s := self.randrange(DAY_S, 20_000 * DAY_S, HOUR_S)) in self.spans_s:
            pass
        self.spans_s.add(span_s)
        return span_s
