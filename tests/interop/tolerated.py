"""Every way in which a reply may differ from Redis's. Anything else must be the same bytes."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from random_commands import Command
from random_commands.dice import FAR_S, HOUR_S
from random_commands.scripts import SOURCES
from random_commands.sets import STORED
from random_commands.words import MAX, MIN
from stream_replies import portable
from wire import Reply, Wire

# Half the gap between two relative expiries: far more than the two servers' deadlines can differ by.
CLOCK_SLACK_S = HOUR_S // 2

# ringcache has none of these commands and options, so the random commands leave them out.
MISSING_COMMANDS = {b"DELEX", b"DIGEST", b"INCREX", b"MSETEX", b"XCFGSET", b"XIDMPRECORD"}
MISSING_OPTIONS = {
    b"BITOP": {b"DIFF", b"DIFF1", b"ANDOR", b"ONE"},
    b"SET": {b"IFNE", b"IFDEQ", b"IFDNE"},
    b"XADD": {b"IDMP", b"IDMPAUTO"},
    **{name: {b"COUNT"} for name in (b"ZUNION", b"ZINTER", b"ZUNIONSTORE", b"ZINTERSTORE")},
}

# SORT reads its BY weights from the keys with these names.
WEIGHT_KEYS = tuple(b"%s%d" % (name, digit) for name in (b"weight", b"record") for digit in range(5))
SCORE_RANGES = b"ZCOUNT ZRANGE ZRANGEBYSCORE ZREVRANGEBYSCORE ZRANGESTORE ZREMRANGEBYSCORE".split()

# Each server has these errors for a list of fields that is misplaced or miscounted.
OUR_FIELDS_ERRORS = (
    b"ERR Mandatory argument FIELDS is missing or not at the right position",
    b"ERR The `numfields` parameter must match the number of arguments",
    b"ERR Parameter `numFields` should be greater than 0",
    b"ERR Number of fields must be a positive integer",
    b"ERR wrong number of arguments for 'hsetex' command",
)
THEIR_FIELDS_ERRORS = (
    b"ERR unknown argument: ",
    b"ERR wrong number of arguments",
    b"ERR invalid number of fields",
    b"ERR FIELDS requires at least numfields and one field argument",
    b"ERR Only one of EX, PX, EXAT, PXAT or PERSIST arguments can be specified",
)


@dataclass
class Case:
    command: Command
    ours: Reply
    theirs: Reply
    # It has just run the command, unless that was `nested` in a transaction or a script.
    redis: Wire
    nested: bool
    # Collections may have outgrown the compact encodings.
    large: bool

    @property
    def name(self) -> bytes:
        return self.command[0].upper()

    def has(self, *options: bytes) -> bool:
        return any(word.upper() in options for word in self.command[2:])


def same_shape(case: Case) -> bool:
    return case.ours.shape() == case.theirs.shape()


def groups(words: list[bytes], paired: bool) -> list[tuple[bytes, ...]]:
    return list(zip(words[::2], words[1::2], strict=True)) if paired else [(word,) for word in words]


def same_in_any_order(case: Case) -> bool:
    ours, theirs = (sorted(groups(reply.leaves(), case.name == b"HGETALL")) for reply in (case.ours, case.theirs))
    return same_shape(case) and ours == theirs


def same_but_for_signed_zeros(case: Case) -> bool:
    pairs = zip(case.ours.leaves(), case.theirs.leaves(), strict=True)
    return same_shape(case) and all(theirs == ours or (ours, theirs) == (b"0", b"-0") for ours, theirs in pairs)


def same_over_all_pages(case: Case) -> bool:
    paired = case.name == b"ZSCAN" or (case.name == b"HSCAN" and not case.has(b"NOVALUES"))
    ours, theirs = (
        {group for page in reply.body for group in groups(page.body[1].leaves(), paired)}
        for reply in (case.ours, case.theirs)
    )
    if case.name == b"ZSCAN":
        ours, theirs = ({(member, float(score)) for member, score in found} for found in (ours, theirs))
    return ours == theirs


def has_no_order(case: Case) -> bool:
    if case.large or case.nested or case.command[1].endswith(STORED):
        return True
    return case.redis.call([b"OBJECT", b"ENCODING", case.command[1]]).body not in (b"listpack", b"intset")


def picked_from_the_collection(case: Case) -> bool:
    _, key, *options = case.command
    picks = groups(case.ours.leaves(), paired=len(options) == 2)
    lookup = {b"HRANDFIELD": b"HMGET", b"SRANDMEMBER": b"SMISMEMBER", b"ZRANDMEMBER": b"ZMSCORE"}[case.name]
    found = case.redis.call([lookup, key, *(pick[0] for pick in picks)]).body
    absent = [Reply(b"_", b""), Reply(b"$", b"-1"), Reply(b":", b"0")]
    if case.name == b"ZRANDMEMBER":
        found = [held._replace(body=b"0") if held.body == b"-0" else held for held in found]
    may_repeat = options and options[0].startswith(b"-")
    return (
        same_shape(case)
        and all(held not in absent and pick[1:] in [(), (held.body,)] for pick, held in zip(picks, found, strict=True))
        and (may_repeat or len(set(picks)) == len(picks))
    )


def an_existing_key(case: Case) -> bool:
    return same_shape(case) and case.redis.call([b"EXISTS", case.ours.body]).body == b"1"


def close_in_time(case: Case) -> bool:
    ticks = 1000 if case.name.removeprefix(b"H").startswith(b"P") else 1

    def close(ours: int, theirs: int) -> bool:
        exact = min(ours, theirs) < 0 or (case.name.endswith(b"TIME") and theirs >= FAR_S * ticks)
        return abs(ours - theirs) <= (0 if exact else CLOCK_SLACK_S * ticks)

    return same_shape(case) and all(map(close, map(int, case.ours.leaves()), map(int, case.theirs.leaves())))


def both_refuse(case: Case) -> bool:
    """With the same code, which is what clients go by."""
    return case.ours.is_error and case.theirs.is_error and case.ours.body.split()[0] == case.theirs.body.split()[0]


def both_refuse_the_fields(case: Case) -> bool:
    return (
        both_refuse(case)
        and case.ours.body.startswith(OUR_FIELDS_ERRORS)
        and case.theirs.body.startswith(THEIR_FIELDS_ERRORS)
    )


def sorts_an_empty_element(case: Case) -> bool:
    if case.ours.is_error or not case.theirs.is_error or case.has(b"BY", b"STORE"):
        return False
    if not case.theirs.body.startswith(b"ERR One or more scores can't be converted into double"):
        return False
    # Later commands of a transaction may have changed the collection.
    if case.nested:
        return True
    elements = case.redis.call([b"SORT_RO", case.command[1], b"ALPHA"]).leaves()
    return b"" in elements and all(is_number(element) for element in elements if element)


def sorts_elements_without_names(step: list[Command]) -> bool:
    """Only digits have names to be sorted by, so the elements of any other key are all of equal weight."""
    by_name = (command for command in step if command[0].upper() == b"SORT" and b"name*" in command)
    return any(not command[1].startswith(b"digit") for command in by_name)


def is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


class Tolerance(NamedTuple):
    difference: str
    commands: bytes
    # What must be true all the same.
    holds: Callable[[Case], bool]
    # It is asked only when a reply is an error. The others are asked only when none is.
    of_errors: bool = False


class Avoidance(NamedTuple):
    """A difference after which the two servers would hold different data, so that a step with it is left out."""

    difference: str
    arises: Callable[[list[Command]], bool]


def uses(step: list[Command], name: bytes, *any_of: bytes) -> bool:
    """Directly, or as the arguments of a script."""
    words = ({word.upper() for word in command[:30]} for command in step)
    return any(name in each and (not any_of or not each.isdisjoint(any_of)) for each in words)


def evaluates_with_bad_key_count(step: list[Command]) -> bool:
    evals = (command for command in step if command[0].upper() in (b"EVAL", b"EVAL_RO") and len(command) > 2)
    return any(source in SOURCES and (count != b"1" or not rest) for _, source, count, *rest in evals)


def writes_a_loose_weight(step: list[Command]) -> bool:
    return any(
        key.endswith(WEIGHT_KEYS) and (uses([command], b"SET", b"", b" 1") or uses([command], b"HSET", b"", b" 1"))
        for command in step
        for key in command
    )


TOLERATED: list[Tolerance | Avoidance] = [
    Tolerance(
        "The two servers ran the command that set a relative expiry at different moments",
        b"TTL PTTL EXPIRETIME PEXPIRETIME HTTL HPTTL HEXPIRETIME HPEXPIRETIME",
        close_in_time,
    ),
    Tolerance("Keys, and the results of set algebra, have no order", b"KEYS SINTER SUNION SDIFF", same_in_any_order),
    Tolerance(
        "Large hashes and sets, and stored results, have no order. Redis reorders a small hash by its deadlines",
        b"HGETALL HKEYS HVALS SMEMBERS",
        lambda case: has_no_order(case) and same_in_any_order(case),
    ),
    Tolerance(
        "Cursors and pages are each server's own, but a small collection comes in order and in one page",
        b"SCAN HSCAN SSCAN ZSCAN",
        lambda case: (case.name == b"SCAN" or has_no_order(case)) and same_over_all_pages(case),
    ),
    Tolerance(
        "A score of -0 reads as 0. Redis keeps the sign in a large sorted set, and drops it in a small one",
        b"ZADD ZINCRBY ZSCORE ZMSCORE ZRANK ZREVRANK ZRANGE ZREVRANGE ZRANGEBYSCORE ZREVRANGEBYSCORE ZUNION ZINTER"
        b" ZDIFF ZPOPMIN ZPOPMAX ZMPOP BZPOPMIN BZPOPMAX BZMPOP",
        same_but_for_signed_zeros,
    ),
    Tolerance(
        "The times of deliveries and the sizes of blocks are each server's own, and XINFO has no idempotent producers",
        b"XINFO XPENDING XREADGROUP",
        lambda case: portable(case.ours) == portable(case.theirs),
    ),
    Tolerance("Random elements", b"HRANDFIELD SRANDMEMBER ZRANDMEMBER", picked_from_the_collection),
    # `Comparison.pop_as_we_did` has checked the members.
    Tolerance("Random members", b"SPOP", same_shape),
    Tolerance("A random key", b"RANDOMKEY", an_existing_key),
    Tolerance(
        "Encodings, reference counts and help texts are each server's own",
        b"OBJECT",
        lambda case: same_shape(case) or case.command[1].upper() == b"HELP",
    ),
    Tolerance(
        "ringcache keeps no idle times or access counts",
        b"OBJECT",
        lambda case: case.command[1].upper() in (b"IDLETIME", b"FREQ") and b"no idle time" in case.ours.body,
        of_errors=True,
    ),
    Tolerance(
        "An error quotes an argument as UTF-8, where Redis quotes its bytes up to the first zero",
        b"NOSUCH XAUTOCLAIM XCLAIM XGROUP XINFO XNACK XPENDING XREADGROUP",
        lambda case: both_refuse(case) and not all(word.isascii() for word in case.command),
        of_errors=True,
    ),
    Tolerance(
        "The error for an unknown command announces its arguments even if there are none. Redis leaves that part out",
        b"NOSUCH",
        lambda case: len(case.command) == 1 and case.ours.body == case.theirs.body + b", with args beginning with: ",
        of_errors=True,
    ),
    Tolerance(
        "FIELDS and its list must come last. Redis also takes options after them, and has other errors for a bad list",
        b"HEXPIRE HPEXPIRE HEXPIREAT HPEXPIREAT HGETEX HSETEX",
        both_refuse_the_fields,
        of_errors=True,
    ),
    Tolerance(
        "A numeric SORT takes an empty element as 0. Redis refuses it",
        b"SORT SORT_RO",
        sorts_an_empty_element,
        of_errors=True,
    ),
    Avoidance(
        "SORT takes a BY weight that is empty or starts with a space as a number. Redis refuses it, and stores nothing",
        writes_a_loose_weight,
    ),
    Avoidance(
        "A bound of a range of scores must not start with a space. Redis skips the space",
        lambda step: any(uses(step, name, b" 1", b"( 1") for name in SCORE_RANGES),
    ),
    Avoidance(
        "SET refuses NX or XX after IFEQ. Redis refuses them only before it",
        lambda step: uses(step, b"IFEQ", b"NX", b"XX"),
    ),
    Avoidance(
        "An LTRIM that removes nothing does not break a WATCH",
        lambda step: uses(step, b"WATCH") and uses(step, b"LTRIM"),
    ),
    Avoidance(
        "PFCOUNT is a pure read. Redis stores the count in the value, which breaks a WATCH",
        lambda step: uses(step, b"WATCH") and uses(step, b"PFCOUNT"),
    ),
    Avoidance(
        "A BITFIELD that writes breaks a WATCH even if no bit changes",
        lambda step: uses(step, b"WATCH") and uses(step, b"BITFIELD"),
    ),
    Avoidance(
        "To write a missing key with a deadline that has passed changes nothing, and so does not break a WATCH",
        lambda step: uses(step, b"WATCH") and (uses(step, b"SET", b"EXAT", b"PXAT") or uses(step, b"HSETEX")),
    ),
    Avoidance(
        "BITFIELD saturates the lowest integer to a signed field's minimum. Redis overflows, and takes the maximum",
        lambda step: uses(step, b"BITFIELD", MIN) and uses(step, b"SAT"),
    ),
    Avoidance(
        "LSET refuses an index at the limits of 64 bits. Redis overflows, and may find an element there",
        lambda step: uses(step, b"LSET", MIN, MAX),
    ),
    Avoidance("A node remembers the script of an EVAL that it then refuses", evaluates_with_bad_key_count),
    Avoidance("SORT BY with ALPHA may give elements of equal weight in another order", sorts_elements_without_names),
]


def is_tolerated(case: Case) -> bool:
    failed = case.ours.is_error or case.theirs.is_error
    rules = (each for each in TOLERATED if isinstance(each, Tolerance) and each.of_errors == failed)
    return any(case.name in rule.commands.split() and rule.holds(case) for rule in rules)


def is_comparable(step: list[Command]) -> bool:
    return not any(each.arises(step) for each in TOLERATED if isinstance(each, Avoidance))


def as_redis_words_it(reply: Reply) -> Reply:
    """If `cmsgpack` unpacks a map with nil or NaN as a key, ringcache starts the error with the script's line."""
    if not reply.is_error:
        return reply
    return reply._replace(body=re.sub(rb"^ERR user_script:\d+: (?=table index is (nil|NaN) )", b"ERR ", reply.body))
