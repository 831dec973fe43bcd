"""Every kind of value and some changed settings, with the checks that a cluster still holds them."""

import random
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from redis.crc import key_slot

from servers import Cluster, Node
from snapshot import DATABASES, Entry, assert_same, snapshot
from wire import Reply, Wire

Command = list[bytes]

# No deadline passes during a test.
DAY_MS = 86_400_000
# The large size is past the compact encoding of every collection.
SIZES = {"small": 5, "large": 700}
# `plain_values` writes this many keys.
PLAIN_KEYS = 16
# Each check of one node uses up one tag, since only an invalidation shows which keys have a tag.
TAGS = 40
KEYS_PER_TAG = 4
SETTINGS = {
    "eviction": "s3-fifo",
    "pin-quota": "30%",
    "prefixes": "ruled-pin: pin; ruled-renewal: sliding=1d",
    "script-timeout": "3s",
    "notify-keyspace-events": "Ex",
}


def command(*words: object) -> Command:
    return [word if isinstance(word, bytes) else str(word).encode() for word in words]


def run_all(wire: Wire, commands: list[Command]) -> list[Reply]:
    replies = [wire.call(each) for each in commands]
    for sent, reply in zip(commands, replies, strict=True):
        assert not reply.is_error, f"{sent[:2]} gave {reply}"
    return replies


def plain_values(prefix: str, size: int) -> Iterator[Command]:
    """Writes the types that `snapshot` can read whole, with their deadlines."""
    dice = random.Random(prefix)
    names = [f"element-{number}" for number in range(size)]
    yield command("SET", f"{prefix}:bytes".encode() + b"\x00\xff", dice.randbytes(size * 200))
    yield command("SET", f"{prefix}:text", "a text that repeats " * size, "PX", DAY_MS)
    yield command("SET", f"{prefix}:empty", "")
    yield command("INCRBY", f"{prefix}:counter", -(size**5))
    yield command("INCRBYFLOAT", f"{prefix}:float", size / 8)
    yield command("SETBIT", f"{prefix}:bitmap", size * 100, 1)
    yield command("PFADD", f"{prefix}:hyperloglog", *range(size * 4))
    yield command("SADD", f"{prefix}:integers", *range(size))
    for key in (f"{prefix}:lasting", f"{prefix}:expiring"):
        yield command("HSET", f"{key}:hash", *(word for name in names for word in (name, dice.randbytes(20))))
        yield command("RPUSH", f"{key}:list", *names)
        yield command("SADD", f"{key}:set", *names)
        yield command("ZADD", f"{key}:zset", "-inf", "low", *(word for name in names for word in (dice.random(), name)))
    key = f"{prefix}:expiring"
    yield command("HPEXPIRE", f"{key}:hash", DAY_MS, "FIELDS", 2, *names[:2])
    yield command("LPEXPIRE", f"{key}:list", DAY_MS, "INDEXES", 2, 0, 3)
    yield command("SPEXPIRE", f"{key}:set", DAY_MS, "MEMBERS", 2, *names[:2])
    yield command("ZPEXPIRE", f"{key}:zset", DAY_MS, "MEMBERS", 2, *names[:2])
    for kind in ("hash", "list", "set", "zset"):
        yield command("PEXPIRE", f"{key}:{kind}", 2 * DAY_MS)


def special_values(prefix: str, size: int) -> tuple[list[Command], list[Command]]:
    """Returns the writes of sketches, pins and renewals, and reads whose replies show them and never change."""
    items = range(size)
    bloom, count_min, pinned, sliding, adaptive, elements = (
        f"{prefix}:{name}" for name in ("bloom", "count-min", "pinned", "sliding", "adaptive", "elements")
    )
    retained = [pinned, sliding, adaptive, f"ruled-pin:{prefix}", f"ruled-renewal:{prefix}"]
    writes = [
        # The large filter outgrows this capacity, and so has several layers.
        command("BF.RESERVE", bloom, 0.01, 100),
        command("BF.MADD", bloom, *items),
        command("CMS.INITBYDIM", count_min, size * 4, 4),
        command("CMS.INCRBY", count_min, *(word for item in items for word in (item, item + 1))),
        *(command("SET", key, key) for key in retained),
        command("PIN", pinned),
        command("RENEW", sliding, "SLIDING", DAY_MS),
        command("RENEW", adaptive, "ADAPTIVE", DAY_MS, 2 * DAY_MS, "HALFLIFE", 60_000, "SATURATION", 7),
        command("SADD", elements, *items),
        command("RENEW", elements, "SLIDING", DAY_MS, "ELEMENTS"),
    ]
    reads = [
        command("BF.MEXISTS", bloom, *range(2 * size)),
        *(command("BF.INFO", bloom, name) for name in ("CAPACITY", "FILTERS", "ITEMS")),
        command("CMS.QUERY", count_min, *items),
        command("CMS.INFO", count_min),
        *(command("GET", key) for key in retained),
        command("SCARD", elements),
        *(command("RETENTION", key) for key in [*retained, elements]),
    ]
    return writes, reads


def tagged_keys(tag: int) -> list[str]:
    return [f"tagged:{tag}:{number}" for number in range(KEYS_PER_TAG)]


def settings_of(cluster: Cluster, node: Node) -> dict[str, object]:
    return replace(cluster, nodes=[node]).report("config", "get")


@dataclass
class Dataset:
    """What has been written to a cluster, as that cluster gave it back just afterwards."""

    settings: dict[str, object]
    entries: dict[tuple[bytes, bytes], Entry] = field(default_factory=dict)
    # Each is a database, a read, and its reply.
    readings: list[tuple[bytes, Command, Reply]] = field(default_factory=list)
    # Each held lock has its fencing token here.
    locks: dict[str, bytes] = field(default_factory=dict)
    last_token: bytes = b""
    invalidated_tags: int = 0

    @classmethod
    def written_to(cls, cluster: Cluster) -> "Dataset":
        """Leaves every kind of value both in a snapshot and in the log that follows it."""
        node = cluster.nodes[0]
        defaults = settings_of(cluster, node)
        for name, value in SETTINGS.items():
            cluster.report("config", "set", name, value)
        cluster.await_settled()
        dataset = cls(settings_of(cluster, node))
        assert {name for name in defaults if dataset.settings[name] != defaults[name]} == SETTINGS.keys()

        tagging = [
            command("SET", key, key, "TAG", f"tag-{tag}", "TAG", "unused")
            for tag in range(TAGS)
            for key in tagged_keys(tag)
        ]
        with Wire(node.redis_port, 2) as wire:
            dataset.add_values(node, "snapshot")
            run_all(wire, [*tagging[::2], command("SET", "plain:deleted", 1), command("SET", "plain:replaced", 1)])
            run_all(wire, [command("SAVE")])
            run_all(wire, [*tagging[1::2], command("DEL", "plain:deleted"), command("SET", "plain:replaced", 2)])
            dataset.add_values(node, "log")
        dataset.record(node, "plain:replaced", 1)
        return dataset

    def add_values(self, node: Node, batch: str) -> None:
        """Writes one more of every kind of value, in both sizes and in several databases, through this node."""
        with Wire(node.redis_port, 2) as wire:
            lock = f"lock:{batch}"
            self.locks[lock] = run_all(wire, [command("LOCK.ACQUIRE", lock, "holder", DAY_MS)])[0].body
            for database in DATABASES:
                run_all(wire, [command("SELECT", database)])
                for size_name, size in SIZES.items():
                    name = f"{batch}:{database.decode()}:{size_name}"
                    writes, reads = special_values(f"special:{name}", size)
                    run_all(wire, [*plain_values(f"plain:{name}", size), *writes])
                    self.readings += [(database, *pair) for pair in zip(reads, run_all(wire, reads), strict=True)]
        self.record(node, f"plain:{batch}:*", len(DATABASES) * len(SIZES) * PLAIN_KEYS)

    def record(self, node: Node, pattern: str, count: int) -> None:
        entries = snapshot(node.redis_port, pattern=pattern.encode())
        assert len(entries) == count
        self.entries |= entries

    def check(self, cluster: Cluster, node: Node) -> None:
        """Asserts that everything can be read through this node."""
        # A later release may have more settings.
        settings = settings_of(cluster, node)
        assert {name: settings.get(name) for name in self.settings} == self.settings
        assert_same(snapshot(node.redis_port, pattern=b"plain:*"), self.entries)
        with Wire(node.redis_port, 2) as wire:
            self.check_locks(wire)
            self.check_tags(wire)
            for database, read, expected in self.readings:
                _, reply = wire.pipeline([command("SELECT", database), read])
                is_same = reply == expected
                assert is_same, f"{read[:2]} through {node.name} gave {reply}, and not {expected}"

    def renewed_slots(self) -> set[int]:
        """Returns the slots of the keys whose deadlines move whenever a check reads them."""
        keys = {read[1] for _, read, _ in self.readings}
        renewed = (key for key in keys if key.endswith((b":sliding", b":adaptive")) or key.startswith(b"ruled-renewal"))
        return set(map(key_slot, renewed))

    def check_locks(self, wire: Wire) -> None:
        for lock, token in self.locks.items():
            assert wire.call(command("LOCK.INFO", lock)).leaves()[:4] == [b"owner", b"holder", b"token", token]
            assert wire.call(command("LOCK.ACQUIRE", lock, "rival", DAY_MS)) == Reply(b"$", b"-1")
        cycle = [command("LOCK.ACQUIRE", "lock", "holder", DAY_MS), command("LOCK.RELEASE", "lock", "holder")]
        token, released = (reply.body for reply in run_all(wire, cycle))
        assert released == b"1"
        assert token > self.last_token, "fencing tokens must go on rising"
        self.last_token = token

    def check_tags(self, wire: Wire) -> None:
        assert self.invalidated_tags < TAGS, "this test needs more TAGS"
        assert wire.call(command("INVALIDATE.TAG", f"tag-{self.invalidated_tags}")).body == b"%d" % KEYS_PER_TAG
        self.invalidated_tags += 1
        remaining = [key.encode() for tag in range(self.invalidated_tags, TAGS) for key in tagged_keys(tag)]
        assert sorted(wire.call(command("KEYS", "tagged:*")).leaves()) == sorted(remaining)
