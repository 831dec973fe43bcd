"""The same random commands, bad ones included, get the same bytes from ringcache as from Redis 8.2.

`--seeds N` tries more sequences. A failure names its seed, and lists the commands that led up to it.
"""

from contextlib import closing

import pytest

from random_commands import FAR_S, KEYS, Commands
from wire import Reply, Wire

COMMANDS_PER_SEED = 2500
# Half the gap between two relative expiries: far more than the two servers' deadlines can differ by.
CLOCK_SLACK_S = 1800
TICKS_PER_SECOND = {b"TTL": 1, b"PTTL": 1000, b"EXPIRETIME": 1, b"PEXPIRETIME": 1000}


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(metafunc.config.getoption("seeds")))


def replies(wire, batch):
    """Sends the batch in one write. A SCAN may be last, and is then followed to its end."""
    *firsts, last = wire.pipeline(batch)
    name, *args = batch[-1]
    if name.upper() == b"SCAN" and last.head == b"*2":
        cursor, page = last.body
        keys = set(page.body)
        while cursor.body != b"0":
            cursor, page = wire.call([name, cursor.body, *args[1:]]).body
            keys.update(page.body)
        last = Reply(b"scanned", tuple(sorted(keys)))
    return [*firsts, last]


def agree(command, ours, theirs):
    name = command[0].upper()
    if name == b"KEYS" and ours.head == theirs.head:
        return sorted(ours.body) == sorted(theirs.body)
    if name in TICKS_PER_SECOND and ours.head == theirs.head == b":" and min(int(ours.body), int(theirs.body)) > 0:
        ticks = TICKS_PER_SECOND[name]
        was_absolute = name.endswith(b"TIME") and int(theirs.body) >= FAR_S * ticks
        return abs(int(ours.body) - int(theirs.body)) <= (0 if was_absolute else CLOCK_SLACK_S * ticks)
    return ours == theirs


def batches(seed):
    commands = Commands(seed)
    batch = [[b"FLUSHALL"]]
    for _ in range(COMMANDS_PER_SEED):
        command = commands.next()
        name = command[0].upper()
        if name == b"DBSIZE":
            # Redis counts a key that was set with a past deadline until something looks at it.
            batch.append([b"EXISTS", *KEYS])
        batch.append(command)
        if name == b"SCAN" or commands.random.random() < 0.2:
            yield batch
            batch = []


def shown(command):
    return " ".join(repr(word[:24])[1:] for word in command)


def test_replies_match_redis(cluster, redis_port, protocol, seed):
    port = cluster.nodes[seed % len(cluster.nodes)].redis_port
    history = []
    with closing(Wire(port, protocol)) as ringcache, closing(Wire(redis_port, protocol)) as redis:
        for batch in batches(2 * seed + protocol):
            for command, ours, theirs in zip(batch, replies(ringcache, batch), replies(redis, batch), strict=True):
                history.append(command)
                if not agree(command, ours, theirs):
                    related = [shown(old) for old in history[:-1] if set(old[1:2]) & set(command[1:])][-8:]
                    lines = [*related, f"> {shown(command)}", f"ringcache: {ours}"[:400], f"Redis:     {theirs}"[:400]]
                    pytest.fail("\n".join([f"seed {seed}, command {len(history)}:", *lines]), pytrace=False)
