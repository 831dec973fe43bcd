"""Random commands that block, and random writes that may wake them, over a few keys."""

import itertools
import random

from random_commands import Command

KEYS = {"list": ["l1", "l2", "l3"], "zset": ["z1", "z2"], "stream": ["x1", "x2"]}
ALL_KEYS = [key for keys in KEYS.values() for key in keys]
GROUPS = ["g1", "g2"]

# This script runs each of its arguments as a command, and declares none of their keys.
SCRIPT = b"""
local replies = {}
for index, line in ipairs(ARGV) do
    local words = {}
    for word in line:gmatch('%S+') do words[#words + 1] = word end
    replies[index] = redis.pcall(unpack(words))
end
return replies
"""


def words(line: str) -> Command:
    return line.encode().split()


class BlockingCommands(random.Random):
    def __init__(self, seed: str, kinds: list[str]) -> None:
        super().__init__(seed)
        self.kinds = kinds
        # Every element is new, so a reply shows which push it came from. A stream's ids come from here too.
        self.numbers = itertools.count(1)

    def key(self, kind: str) -> str:
        """Mostly gives a key that holds this kind of value, or nothing."""
        return self.choice(ALL_KEYS if self.random() < 0.04 else KEYS[kind])

    def wait(self, timeout_ms: int) -> Command:
        kind = self.choice(self.kinds)
        count = self.randint(1, 3)
        # A key may be named twice.
        keys = " ".join(self.key(kind) for _ in range(count))
        timeout_s = timeout_ms / 1000
        most = self.choice(["", "COUNT 1", "COUNT 2"])
        if kind == "list":
            source, destination = self.key(kind), self.key(kind)
            side, other_side = self.choices(["LEFT", "RIGHT"], k=2)
            lines = [
                f"{self.choice(['BLPOP', 'BRPOP'])} {keys} {timeout_s}",
                f"BLMPOP {timeout_s} {count} {keys} {side} {most}",
                f"BLMOVE {source} {destination} {side} {other_side} {timeout_s}",
                f"BRPOPLPUSH {source} {destination} {timeout_s}",
            ]
        elif kind == "zset":
            end = self.choice(["MIN", "MAX"])
            lines = [f"BZPOP{end} {keys} {timeout_s}", f"BZMPOP {timeout_s} {count} {keys} {end} {most}"]
        else:
            nearby_id = str(max(0, next(self.numbers) + self.randint(-8, 8)))
            ids = " ".join(self.choice(["$", "$", nearby_id]) for _ in range(count))
            reader = f"GROUP {self.choice(GROUPS)} {self.choice(['ada', 'bob'])} {self.choice(['', '', 'NOACK'])}"
            lines = [
                f"XREAD {most} BLOCK {timeout_ms} STREAMS {keys} {ids}",
                f"XREADGROUP {reader} {most} BLOCK {timeout_ms} STREAMS {keys} {'> ' * count}",
            ]
        return words(self.choice(lines))

    def push(self, kind: str, key: str) -> str:
        numbers = [next(self.numbers) for _ in range(self.choice([1, 1, 1, 2, 3]))]
        if kind == "list":
            return f"{self.choice(['LPUSH', 'RPUSH'])} {key} {' '.join(map(str, numbers))}"
        if kind == "zset":
            return f"ZADD {key} {' '.join(f'{self.randint(1, 5)} {number}' for number in numbers)}"
        return f"XADD {key} {numbers[0]}-0 field value"

    def other_writes(self, kind: str, key: str) -> list[list[str]]:
        """Gives the ways to fill or empty a key that only its kind of value has."""
        other, group = self.key(kind), self.choice(GROUPS)
        # A STORE follows a DEL, because Redis wakes nobody if it replaces a value of another type. ringcache does.
        if kind == "list":
            stored = [f"DEL {key}", f"SORT {other} STORE {key}"]
            return [[f"LPOP {key}"], [f"LMOVE {other} {key} LEFT RIGHT"], stored]
        if kind == "zset":
            stored = [f"DEL {key}", f"ZUNIONSTORE {key} 1 {other}"]
            return [[f"ZPOPMIN {key}"], [f"ZINCRBY {key} 1 {next(self.numbers)}"], stored]
        creation = [f"XGROUP CREATE {key} {group} $ MKSTREAM"]
        return [creation] * 4 + [[f"XGROUP DESTROY {key} {group}"], [f"XTRIM {key} MAXLEN 0"]]

    def writes(self) -> list[str]:
        kind = self.choice(self.kinds)
        key = self.key(kind)
        push = self.push(kind, key)
        if self.random() < 0.5:
            return [push]
        if self.random() < 0.02:
            return [push, "FLUSHDB"]
        return self.choice(
            [
                [f"DEL {key}"],
                [push, f"DEL {key}"],
                [push, f"SET {key} text", f"DEL {key}"],
                [push, f"SET {key} text"],
                [push, f"PEXPIREAT {key} 1"],
                [f"DEL {key}", push],
                [push, f"RENAME {key} {self.key(kind)}"],
                [self.push(kind, "spare"), f"RENAME spare {key}"],
                [self.push(kind, "spare"), f"COPY spare {key} REPLACE", "DEL spare"],
                *self.other_writes(kind, key),
            ]
        )

    def batch(self) -> list[Command]:
        """Gives the commands of one write to the socket: a pipeline, a transaction or a script."""
        lines = [line for _ in range(self.choice([1, 1, 2, 3])) for line in self.writes()]
        form = self.choice(["pipeline", "pipeline", "transaction", "script"])
        if form == "script":
            return [[b"EVAL", SCRIPT, b"0", *(line.encode() for line in lines)]]
        return list(map(words, ["MULTI", *lines, "EXEC"] if form == "transaction" else lines))
