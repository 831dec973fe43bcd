"""Under random schedules of waits and writes, a whole database serves its blocked clients exactly as Redis 8.8 does.

The clients are spread over three nodes. After each step, the same clients must have got the same replies from both
servers, and the same clients must still wait. `--seeds N` tries more schedules. A failure lists its schedule.
"""

import contextlib
import re
import select
import time
from collections.abc import Callable, Iterator

import pytest

from blocking_commands import ALL_KEYS, GROUPS, KEYS, SCRIPT, BlockingCommands, words
from random_commands import Command
from servers import PATIENCE_S
from wire import Reply, Wire, encode

CLIENTS = 9
SCHEDULES = 6
STEPS = 50
WHOLE_DATABASE = 20

# These are the replies that a step has brought, by the number of the client that got them.
Replies = dict[int, list[Reply]]


class Clients:
    """The clients of one server. Each method is a step, which ends once every client is either answered or blocked."""

    def __init__(self, ports: list[int], database: int, protocol: int) -> None:
        self.ports, self.database, self.protocol = ports, database, protocol
        self.wires = [self.connect(number) for number in range(CLIENTS)]
        self.observer = self.connect(0)
        self.waiting: set[int] = set()

    def connect(self, client: int) -> Wire:
        wire = Wire(self.ports[client % len(self.ports)], self.protocol)
        assert wire.call(words(f"SELECT {self.database}")) == Reply(b"+", b"OK")
        return wire

    def close(self) -> None:
        for wire in [*self.wires, self.observer]:
            wire.__exit__()

    def call(self, client: int, commands: list[Command]) -> Replies:
        return {client: self.wires[client].pipeline(commands), **self.settle()}

    def wait(self, client: int, commands: list[Command]) -> Replies:
        (command,) = commands
        self.wires[client].socket.sendall(encode(command))
        self.waiting.add(client)
        return self.settle()

    def hang_up(self, client: int, _: list[Command]) -> Replies:
        self.wires[client].__exit__()
        self.waiting.remove(client)
        self.wires[client] = self.connect(client)
        return self.settle()

    def idle(self) -> list[int]:
        return [client for client in range(CLIENTS) if client not in self.waiting]

    def blocked_count(self) -> int:
        info = self.observer.call(words("INFO clients")).body
        return int(re.search(rb"\nblocked_clients:(\d+)", info)[1])

    def settle(self) -> Replies:
        replies = {}
        deadline = time.monotonic() + PATIENCE_S
        while (blocked := self.blocked_count()) != len(self.waiting):
            assert time.monotonic() < deadline, f"clients {self.waiting} have no reply, but {blocked} are blocked"
            clients = {self.wires[client].socket: client for client in self.waiting}
            for socket in select.select(clients, [], [], 0.001)[0]:
                replies[clients[socket]] = [self.wires[clients[socket]].read()]
                self.waiting.remove(clients[socket])
        return replies


Step = tuple[Callable[[Clients, int, list[Command]], Replies], int, list[Command]]


def schedule(dice: BlockingCommands, clients: Clients) -> Iterator[Step]:
    """Each step is chosen after the one before has run, since only a client that is not blocked can send."""
    start = ["FLUSHDB"]
    if "stream" in dice.kinds:
        start += [f"XGROUP CREATE {key} {group} $ MKSTREAM" for key in KEYS["stream"] for group in GROUPS]
    yield Clients.call, 0, list(map(words, start))

    for _ in range(STEPS):
        client, roll = dice.choice(clients.idle()), dice.random()
        if roll < 0.03 and clients.waiting:
            yield Clients.hang_up, dice.choice(sorted(clients.waiting)), []
        elif roll < 0.08:
            yield Clients.call, client, [dice.wait(timeout_ms=2), *dice.batch()]
        elif roll < 0.65 and len(clients.idle()) > 1:
            yield Clients.wait, client, [dice.wait(timeout_ms=0)]
        else:
            yield Clients.call, client, dice.batch()

    for client in sorted(clients.waiting):
        yield Clients.hang_up, client, []
    reads = ["TYPE {}", "LRANGE {} 0 -1", "ZRANGE {} 0 -1 WITHSCORES"]
    if "stream" in dice.kinds:
        reads += ["XRANGE {} - +", *(f"XPENDING {{}} {group}" for group in GROUPS)]
    for key in [*ALL_KEYS, "spare"]:
        yield Clients.call, 0, [words(read.format(key)) for read in reads]


def describe(step: Step) -> str:
    action, client, commands = step
    lines = (b" ".join(command).replace(SCRIPT, b"SCRIPT").decode() for command in commands)
    return f"client {client}: {action.__name__} {'; '.join(lines)}"


def shown(replies: Replies) -> str:
    return "; ".join(f"client {client} got {' '.join(map(str, replies[client]))}" for client in sorted(replies))


@pytest.mark.parametrize("kinds", [["list"], ["zset"], ["stream"], list(KEYS)], ids="-".join)
def test_blocked_clients_are_served_as_by_redis(cluster, redis_port, protocol, seed, kinds):
    dice = BlockingCommands(f"{seed} {protocol} {kinds}", kinds)
    with (
        contextlib.closing(Clients([node.redis_port for node in cluster.nodes], WHOLE_DATABASE, protocol)) as ringcache,
        contextlib.closing(Clients([redis_port], 0, protocol)) as redis,
    ):
        for _ in range(SCHEDULES):
            history = []
            for step in schedule(dice, redis):
                action, client, commands = step
                ours, theirs = (action(clients, client, commands) for clients in (ringcache, redis))
                history += [describe(step), f"    Redis:     {shown(theirs)}"]
                if ours != theirs:
                    pytest.fail("\n".join([*history, f"    ringcache: {shown(ours)}"]), pytrace=False)
