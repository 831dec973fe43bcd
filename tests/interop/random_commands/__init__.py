"""Seeded random commands, with wrong types, wrong arities and bad arguments among them."""

from collections.abc import Iterator

from .dice import Dice
from .hashes import HASHES
from .keys import DATABASES, KEYS, SORTING
from .lists import LISTS
from .scripts import RELAYS, SCRIPTS
from .sets import SETS
from .sorted_sets import SORTED_SETS
from .streams import STREAMS
from .strings import BITS, HYPERLOGLOGS, STRINGS
from .words import Group

Command = list[bytes]
Mix = dict[Group, float]

DATA: Mix = {
    STRINGS: 12,
    BITS: 7,
    HYPERLOGLOGS: 2,
    HASHES: 16,
    LISTS: 14,
    SETS: 11,
    SORTED_SETS: 22,
    STREAMS: 12,
    KEYS: 9,
    SORTING: 4,
}
# All that ringcache and Redis 8.8 both have.
SHARED: Mix = {**DATA, DATABASES: 2, SCRIPTS: 3}

STEPS_PER_ROUND = 50
SCANS = {b"SCAN", b"HSCAN", b"SSCAN", b"ZSCAN"}
# To judge these takes further commands, for which there is no room inside a transaction or a script.
NEVER_NESTED = {*SCANS, b"SPOP", b"SRANDMEMBER", b"HRANDFIELD", b"ZRANDMEMBER", b"XINFO"}
# More words would make a key of the timeout, or of an id.
NEVER_EXTENDED = {b"BLPOP", b"BRPOP", b"BZPOPMIN", b"BZPOPMAX", b"XREAD", b"XREADGROUP"}


def steps(dice: Dice, mix: Mix) -> Iterator[list[Command]]:
    """Without end. After each step the connection is in no transaction, and watches nothing.

    Each round fills one group's keys and then dwells on that group, or else most commands would find nothing.
    """
    while True:
        tag = dice.tag = dice.choice(dice.tags)
        [focus] = dice.choices(list(mix), list(mix.values()))
        yield [make(dice) for _ in range(3) for make in focus.filling]
        focused = {**mix, focus: 2 * sum(mix.values())}
        nestable = {group: weight for group, weight in focused.items() if group not in (DATABASES, SCRIPTS)}
        for _ in range(STEPS_PER_ROUND):
            dice.tag = tag
            [make] = dice.choices([plain, transaction, watched, relayed], [90, 3, 2, 5])
            yield make(dice, focused if make is plain else nestable)


def plain(dice: Dice, mix: Mix) -> list[Command]:
    [group] = dice.choices(list(mix), list(mix.values()))
    *firsts, last = group.draw(dice)
    return [*firsts, spoiled(dice, last) if dice.chance(0.07) else last]


def spoiled(dice: Dice, command: Command) -> Command:
    """No word changes its place, so none becomes a time that is about to pass, or a key without the hash tag."""
    bogus = dice.tag + b"bogus"
    place = dice.randrange(len(command))
    choices = [command[:1], command[: place + 1], command[:-1] or command]
    if command[0].upper() not in NEVER_EXTENDED:
        choices += [[*command, bogus], [*command, bogus, bogus]]
    if place > 0 and not command[0].upper().endswith(b"FLOAT"):
        choices += [[*command[:place], bogus, *command[place + 1 :]]] * 3
    return dice.choice(choices)


def nested(dice: Dice, mix: Mix, *, one_slot: bool) -> list[Command]:
    dice.nested, dice.one_slot = True, one_slot
    commands = [command for command in plain(dice, mix) if command[0].upper() not in NEVER_NESTED]
    dice.nested = dice.one_slot = False
    return commands


def relayed(dice: Dice, mix: Mix) -> list[Command]:
    commands = nested(dice, mix, one_slot=True)
    return [[b"EVAL", dice.choice(RELAYS), b"1", dice.tag + b"a", *command] for command in commands]


def transaction(dice: Dice, mix: Mix, *, one_slot: bool = False) -> list[Command]:
    queued = []
    for _ in range(dice.randrange(6)):
        dice.tag = dice.tag if one_slot else dice.choice(dice.tags)
        odd = [[b"PING"], [b"NOSUCH"], [b"MULTI"], [b"WATCH", dice.tag], [b"UNWATCH"]]
        if dice.chance(0.06):
            queued.append(dice.choice(odd))
        else:
            queued += relayed(dice, mix) if dice.chance(0.1) else nested(dice, mix, one_slot=one_slot)
    ending = dice.choices([[[b"EXEC"]], [[b"DISCARD"]], [[b"EXEC"], [b"EXEC"], [b"DISCARD"]]], [18, 1, 1])[0]
    return [[b"MULTI"], *queued, *ending]


def watched(dice: Dice, mix: Mix) -> list[Command]:
    """The connection's own writes break its WATCH, as another's would."""
    between = plain(dice, mix)
    watch = [b"WATCH", dice.last_key if dice.last_key.startswith(dice.tag) else dice.tag, dice.key("string")]
    unwatch = [[b"UNWATCH"]] if dice.chance(0.1) else []
    return [watch, *between, *unwatch, *transaction(dice, mix, one_slot=True)]
