"""The same random commands send the same keyspace notifications from ringcache as from Redis 8.8."""

from contextlib import contextmanager
from itertools import islice

from comparison import shown
from random_commands import DATA, steps
from random_commands.dice import Dice
from tolerated import is_comparable
from wire import Wire

MARK = b"__keyevent@0__:mark"
# Commands with these words are left out. The two would pop different members, and docs/pubsub.md has the others.
KNOWN_TO_DIFFER = [
    {b"SPOP"},
    {b"BITFIELD", b"FAIL"},
    *({name, time} for name in (b"SET", b"HSETEX") for time in (b"EXAT", b"PXAT")),
    *({b"HSETEX", time, b"0"} for time in (b"EX", b"PX")),
]


@contextmanager
def listening(port):
    """Gives a function that runs commands, and returns the events that they sent, without repeats."""
    with Wire(port, 2) as sender, Wire(port, 2) as listener:

        def events_of(commands):
            sender.pipeline([*commands, [b"PUBLISH", MARK, b""]])
            events = iter(lambda: tuple(listener.read().leaves()[2:]), (MARK, b""))
            return list(dict.fromkeys(events))

        sender.call([b"FLUSHALL"])
        assert sender.call([b"CONFIG", b"SET", b"notify-keyspace-events", b"EA"]).body == b"OK"
        listener.call([b"PSUBSCRIBE", b"__keyevent@*"])
        try:
            yield events_of
        finally:
            sender.call([b"CONFIG", b"SET", b"notify-keyspace-events", b""])


def test_each_command_sends_the_events_that_it_does_in_redis(lone_node, redis_port, seed):
    differences, events = {}, set()
    with listening(lone_node.redis_port) as ringcache, listening(redis_port) as redis:
        for step in islice(filter(is_comparable, steps(Dice(seed, large=False, tags=(b"",)), DATA)), 8000):
            if any(known <= {word.upper() for word in command} for command in step for known in KNOWN_TO_DIFFER):
                continue
            ours, theirs = ringcache(step), redis(step)
            events.update(channel.partition(b":")[2] for channel, _ in theirs)
            if ours != theirs:
                differences.setdefault(step[-1][0].upper(), f"{list(map(shown, step))}: {ours}, and not {theirs}")
    assert not differences, "\n".join(differences.values())
    assert len(events) > 40, events
