"""Sends commands to ringcache and to Redis, and describes where the replies differ."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from random_commands import RELAYS, SCANS, Command
from random_commands.dice import Dice
from tolerated import Case, is_tolerated
from wire import Reply, Wire

BATCH_COMMANDS = 40


def batches(dice: Dice, steps: Iterable[list[Command]]) -> Iterator[list[Command]]:
    """Whole steps, for one write each."""
    batch: list[Command] = []
    for step in steps:
        batch += step
        if len(batch) >= BATCH_COMMANDS or dice.chance(0.15):
            yield batch
            batch = []
    yield batch


def replies(wire: Wire, batch: list[Command]) -> list[Reply]:
    """The reply to a scan is all of its pages."""
    for index, (name, *args) in enumerate(batch):
        if name.upper() in SCANS:
            *firsts, page = wire.pipeline(batch[: index + 1])
            return [*firsts, whole_scan(wire, name, args, page), *replies(wire, batch[index + 1 :])]
    return wire.pipeline(batch)


def whole_scan(wire: Wire, name: bytes, args: list[bytes], page: Reply) -> Reply:
    if page.head != b"*2":
        return page
    pages = [page]
    while (cursor := pages[-1].body[0].body) != b"0":
        args[0 if name.upper() == b"SCAN" else 1] = cursor
        pages.append(wire.call([name, *args]))
    return Reply(b"pages", tuple(pages))


def shown(command: Command) -> str:
    words = [repr(word[:110] if b"return" in word else word[:24])[1:] for word in command[:30]]
    return " ".join(words) + (f" and {len(command) - 30} more" if len(command) > 30 else "")


@dataclass
class Comparison:
    ringcache: Wire
    redis: Wire
    large: bool
    history: list[Command] = field(default_factory=list)
    queued: list[Command] = field(default_factory=list)

    def reset(self) -> None:
        for wire in (self.ringcache, self.redis):
            wire.pipeline([[b"DISCARD"], [b"UNWATCH"], [b"SELECT", b"0"], [b"FLUSHALL"], [b"SCRIPT", b"FLUSH"]])
        self.history.clear()
        self.queued.clear()

    def first_difference(self, batch: list[Command]) -> Case | None:
        """Redis takes the commands one by one, so that it can be asked about its state after each."""
        for command, ours in zip(batch, replies(self.ringcache, batch), strict=True):
            popped = command[0].upper() == b"SPOP" and ours.head[:1] in b"$*~" and ours.body not in (b"-1", ())
            theirs = self.pop_as_we_did(command, ours) if popped else replies(self.redis, [command])[0]
            self.history.append(command)
            for case in self.cases(command, ours, theirs):
                if case.ours != case.theirs and not is_tolerated(case):
                    return case
        return None

    def pop_as_we_did(self, command: Command, ours: Reply) -> Reply:
        """Redis pops from a copy, and loses from the set itself the members that ringcache chose."""
        name, key, *count = command
        members = ours.leaves()
        _, theirs, _, removed = self.redis.pipeline(
            [[b"COPY", key, b"copy"], [name, b"copy", *count], [b"DEL", b"copy"], [b"SREM", key, *members]]
        )
        return theirs if removed.body == b"%d" % len(members) else Reply(b"-", b"those are not distinct members")

    def cases(self, command: Command, ours: Reply, theirs: Reply) -> list[Case]:
        """One for each command that these replies answer."""
        name = command[0].upper()
        if theirs == Reply(b"+", b"QUEUED"):
            self.queued.append(command)
        elif name in (b"EXEC", b"DISCARD"):
            queued, self.queued = self.queued, []
            if ours.head == theirs.head == b"*%d" % len(queued):
                return [self.case(*each, nested=True) for each in zip(queued, ours.body, theirs.body, strict=True)]
        return [self.case(command, ours, theirs, nested=False)]

    def case(self, command: Command, ours: Reply, theirs: Reply, *, nested: bool) -> Case:
        relayed = len(command) > 4 and command[1] in RELAYS
        return Case(command[4:] if relayed else command, ours, theirs, self.redis, nested or relayed, self.large)

    def describe(self, case: Case) -> str:
        """With the commands that last named the same keys, and those just before if there was a transaction."""
        keys = set(case.command[1:4])
        related = self.history[-12:] if case.name == b"EXEC" else [old for old in self.history if keys & set(old[1:6])]
        lines = [f"  {shown(old)}" for old in related[-12:]]
        lines.append(f"> {shown(case.command)}{' (nested)' if case.nested else ''}")
        ours, theirs = str(case.ours), str(case.theirs)
        alike = next((place for place, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), 0)
        start = max(0, alike - 100)
        return "\n".join([*lines, f"ringcache: {ours[start:][:400]}", f"Redis:     {theirs[start:][:400]}"])
