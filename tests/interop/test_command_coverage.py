"""ringcache has every command that it should, and the differential test leaves none of them out."""

from collections import defaultdict
from itertools import islice

import pytest

from random_commands import SHARED, steps
from random_commands.dice import Dice
from tolerated import MISSING_COMMANDS, MISSING_OPTIONS
from wire import Wire

GROUPS = b"string bitmap hyperloglog hash list set sorted-set stream generic transactions scripting".split()
OUT_OF_SCOPE = b"DUMP RESTORE RESTORE-ASKING MIGRATE WAITAOF FUNCTION FCALL FCALL_RO PFDEBUG PFSELFTEST".split()
# Its reply counts followers, of which the Redis here has none.
NOT_COMPARED = {b"WAIT"}


def as_dict(reply):
    return {name.body: value for name, value in zip(reply.body[::2], reply.body[1::2], strict=True)}


def options(described):
    """The keywords among a command's arguments, however deep."""
    own = {described[b"token"].body} if b"token" in described else set()
    inner = described[b"arguments"].body if b"arguments" in described else ()
    return own.union(*(options(as_dict(argument)) for argument in inner))


@pytest.fixture(scope="module")
def expected(redis_port):
    """The options of each command in those groups, as Redis 8.8 describes them."""
    with Wire(redis_port, 3) as redis:
        docs = {name.upper(): as_dict(doc) for name, doc in as_dict(redis.call([b"COMMAND", b"DOCS"])).items()}
    return {
        name: options(doc) - MISSING_OPTIONS.get(name, set())
        for name, doc in docs.items()
        if doc[b"group"].body in GROUPS and name not in OUT_OF_SCOPE and name not in MISSING_COMMANDS
    }


def test_ringcache_has_each_command_with_the_same_arity_and_key_positions(expected, lone_node, redis_port):
    def described(port):
        with Wire(port, 2) as wire:
            rows = wire.call([b"COMMAND", b"INFO", *expected]).body
        return {
            name: None if row.body == b"-1" else [int(row.body[place].body) for place in (1, 3, 4, 5)]
            for name, row in zip(expected, rows, strict=True)
        }

    assert described(lone_node.redis_port) == described(redis_port)


def test_each_command_and_option_is_generated(expected):
    generated = defaultdict(set)
    for step in islice(steps(Dice(0, large=False), SHARED), 20_000):
        for name, *args in step:
            generated[name.upper()].update(map(bytes.upper, args))
    assert len(expected) > 150
    assert expected.keys() - generated.keys() == NOT_COMPARED
    assert {name: missed for name in expected if (missed := expected[name] - generated[name])} == {}
