"""The vocabulary that every data type shares."""

from collections.abc import Callable
from functools import partial

from .dice import ALL_KEY_NAMES, KEY_NAMES, Dice
from .usage import Maker, Vocabulary, parse

Draw = Callable[[Dice], bytes]

MAX, MIN = b"9223372036854775807", b"-9223372036854775808"
INTEGERS = [b"0", b"1", b"-1", b"7", b"-12345", MAX, MIN]
NOT_INTEGERS = [b"", b"x", b" 1", b"1 ", b"+1", b"01", b"-0", b"1.5", b"9223372036854775808"]
# Of every width that Redis packs differently.
INTEGER_MEMBERS = [b"0", b"1", b"2", b"-7", b"300", b"70000", b"5000000000", MIN]
# 64 bytes is the most that Redis keeps in a compact encoding.
MEMBERS = [b"a", b"b", b"c", b"ab", b"B", b"", b"01", b"1.5", b"\xff\r\n\0", b"m" * 64, *INTEGER_MEMBERS[:5]]
PATTERNS = [*rb"* a* ? *b [ab] [^a]* [a-n] [n-a] *1 *[12]? \a [ [a k*k*k m1*".split(), b""]


def one_of(*words: bytes) -> Draw:
    return lambda dice: dice.choice(words)


def between(low: int, high: int) -> Draw:
    return lambda dice: b"%d" % dice.randint(low, high)


def mostly(usual: Draw, *odd: bytes) -> Draw:
    return lambda dice: dice.choice(odd) if dice.chance(0.08) else usual(dice)


def by_size(small: Draw, large: Draw) -> Draw:
    return lambda dice: large(dice) if dice.large and dice.chance(0.7) else small(dice)


def own_key(*names: bytes) -> Draw:
    """A key that the commands of other groups leave alone."""
    return lambda dice: dice.named_key(*names)


def bulk(*draws: Draw) -> Maker:
    """Enough to fill a collection."""
    return lambda dice: [draw(dice) for _ in range(dice.many()) for draw in draws]


def large_member(dice: Dice) -> bytes:
    """Low numbers are the likeliest, so that most collections have them."""
    number = dice.randrange(dice.choice([30, 200, 3000, 3000]))
    return b"m%d" % number + b"." * (9000 if number == 199 else 70 if number % 150 == 149 else 0)


def key_of_any_slot(dice: Dice) -> bytes:
    return (dice.tag if dice.one_slot else dice.choice(dice.tags)) + dice.choice(ALL_KEY_NAMES)


def time(ticks_per_second: int, absolute: bool) -> Draw:
    valid = partial(Dice.time, ticks_per_second=ticks_per_second, absolute=absolute)
    return mostly(valid, *[b"0", b"-1", MAX, MIN] * 3, *NOT_INTEGERS)


def timeout(dice: Dice) -> bytes:
    """Nothing blocks inside a transaction or a script, so there it may be endless."""
    return dice.choice([b"0", b"1000"] if dice.nested else [b"0.001", b"2e-3"])


member = by_size(one_of(*MEMBERS), large_member)

COMMON: Vocabulary = {
    **{kind: partial(Dice.key, kind=kind) for kind in KEY_NAMES},
    "key": own_key(*ALL_KEY_NAMES),
    "same": lambda dice: dice.last_key,
    "anywhere": key_of_any_slot,
    "member": member,
    "members": bulk(member),
    "integer": mostly(one_of(*INTEGERS), *NOT_INTEGERS),
    # Redis adds in 80 bits. Small sums of these are exact in 64 too.
    "float": mostly(one_of(*b"0 1 -0.5 2.25 1e2 +.5 3.".split()), b"", b"x", b" 1", b"1 ", b"nan", b"inf", b"-inf"),
    "index": mostly(by_size(between(-7, 7), between(-200, 200)), MAX, MIN, b"100000", b"-100000", b"x", b"1.5"),
    "count": mostly(by_size(between(0, 4), between(1, 150)), MAX, MIN, b"-1", b"x", b""),
    "signed_count": mostly(by_size(between(-20, 20), between(-300, 700)), MAX, MIN, b"x"),
    "seconds": time(1, absolute=False),
    "ms": time(1000, absolute=False),
    "unix_seconds": time(1, absolute=True),
    "unix_ms": time(1000, absolute=True),
    "timeout": mostly(timeout, b"-1", b"x", b"", b"1e100", b"nan"),
    "cursor": mostly(one_of(b"0"), b"x", b"1.5"),
    "pattern": one_of(*PATTERNS),
    "page": mostly(by_size(one_of(b"3", b"100"), one_of(b"200")), b"0", b"-1", b"x"),
}
EXPIRY = "EX seconds|PX ms|EXAT unix_seconds|PXAT unix_ms"


class Group:
    """A usage line that fills keys, usage lines with their weights, and the words that only these use."""

    def __init__(self, filling: str, usages: dict[str, float], **words: Callable[[Dice], bytes | list[bytes]]) -> None:
        self.filling = parse(filling, {**COMMON, **words})
        self.lines = [parse(usage, {**COMMON, **words}) for usage in usages]
        self.weights = list(usages.values())

    def draw(self, dice: Dice) -> list[list[bytes]]:
        [line] = dice.choices(self.lines, self.weights)
        return [make(dice) for make in line]
