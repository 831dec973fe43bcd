"""Clients that know what each of their keys may hold, and so can tell a wrong answer."""

import random
import threading
import time

import redis

from servers import HOST

KEYS = 400
LOCKS = 60
LEASE_S = 15
# For each type: how to read a whole key, and its changes, each with what it makes of that reading.
TYPES = {
    "string": (
        ["GET"],
        [(["SET", "?"], lambda _, new: new), (["APPEND", "?"], lambda old, new: (old or b"") + new)],
    ),
    "counter": (["GET"], [(["INCRBY", 3], lambda old, _: b"%d" % (int(old or 0) + 3))]),
    "list": (
        ["LRANGE", 0, -1],
        [(["RPUSH", "?"], lambda old, new: [*(old or []), new]), (["LPOP"], lambda old, _: (old or [])[1:])],
    ),
    "set": (["SORT_RO", "ALPHA"], [(["SADD", "?"], lambda old, new: sorted([*(old or []), new]))]),
    "hash": (["HVALS"], [(["HSET", "field", "?"], lambda _, new: [new])]),
    "zset": (["ZRANGE", 0, -1], [(["ZADD", 1, "?"], lambda old, new: sorted([*(old or []), new]))]),
    "script": (["GET"], [(["EVAL", "redis.call('SET', KEYS[1], ARGV[1], 'EX', 30)", "?"], lambda _, new: new)]),
}


class Worker(threading.Thread):
    """Any key may have been evicted. Otherwise it holds the last confirmed write, or one whose outcome is unknown."""

    def __init__(self, name, nodes, seed, stop):
        super().__init__(name=name, daemon=True)
        self.nodes, self.dice, self.stop = nodes, random.Random(f"{seed} {name}"), stop
        self.possible, self.wrong = {}, []
        self.succeeded = self.failed = self.found = self.serial = 0

    def run(self):
        while not self.stop.is_set():
            port = self.dice.choice(self.nodes).redis_port
            with redis.Redis(HOST, port, socket_timeout=30, retry=None) as client:
                try:
                    for _ in range(2000):
                        self.step(client)
                        self.succeeded += 1
                except (redis.ConnectionError, redis.TimeoutError):
                    self.failed += 1
                except redis.ResponseError as error:
                    self.failed += 1
                    if not any(word in str(error) for word in ["UNKNOWN", "CLUSTERDOWN", "TRYAGAIN", "MISCONF"]):
                        self.wrong.append(repr(error))

    def step(self, client):
        kind = self.dice.choice(list(TYPES))
        key, ((read, *options), changes) = f"{self.name}:{kind}:{self.dice.randrange(KEYS)}", TYPES[kind]
        possible = self.possible.setdefault(key, [])
        time.sleep(0.001)
        if self.dice.random() < 0.5:
            return self.check(key, client.execute_command(read, key, *options))
        if self.dice.random() < 0.1:
            client.delete(key)
            return possible.clear()
        self.serial += 1
        (name, *args), apply = self.dice.choice(changes)
        new = b"%09d" % self.serial + bytes(self.dice.choice([0, 0, 200]))
        args = [new if arg == "?" else arg for arg in args]
        words = [name, args[0], 1, key, *args[1:]] if name == "EVAL" else [name, key, *args]
        before = list(possible)
        possible += [apply(old, new) for old in [None, *before]]
        old, _ = client.pipeline().execute_command(read, key, *options).execute_command(*words).execute()
        self.possible[key] = before
        self.check(key, old)
        # It may have been evicted between the read and the write.
        self.possible[key] = [apply(old, new), apply(None, new)]
        return None

    def check(self, key, value):
        self.found += bool(value)
        if value and value not in self.possible[key]:
            self.wrong.append(f"{key} held {value!r:.200}, and not one of {self.possible[key]!r:.400}")


class LockHolder(Worker):
    """Takes locks under ever new owners' names. None may be granted before the last owner's lease has ended."""

    def step(self, client):
        key = f"lock:{self.dice.randrange(LOCKS)}"
        self.serial += 1
        time.sleep(0.005)
        asked_at = time.monotonic()
        if client.execute_command("LOCK.ACQUIRE", key, self.serial, 1000 * LEASE_S):
            self.found += 1
            # Nodes count whole milliseconds.
            if (early_s := self.possible.get(key, 0) - time.monotonic()) > 0.005:
                self.wrong.append(f"{key} went to a second owner {early_s:.3f} s early")
            self.possible[key] = asked_at + LEASE_S
