"""All that a cluster holds, read through a plain port."""

from dataclasses import dataclass

from stream_replies import portable
from wire import Wire

DATABASES = [b"0", b"1", b"15"]
CONTENTS = {
    b"string": [b"GET"],
    b"hash": [b"HGETALL"],
    b"list": [b"LRANGE", b"0", b"-1"],
    b"set": [b"SMEMBERS"],
    b"zset": [b"ZRANGE", b"0", b"-1", b"WITHSCORES"],
}
DEADLINES = {
    b"hash": (b"HPEXPIRETIME", b"FIELDS"),
    b"list": (b"LPEXPIRETIME", b"INDEXES"),
    b"set": (b"SPEXPIRETIME", b"MEMBERS"),
    b"zset": (b"ZPEXPIRETIME", b"MEMBERS"),
}


@dataclass
class Entry:
    kind: bytes
    deadline: int
    # Each is its words and then its deadline, which is -1 if it has none.
    elements: list[tuple]


def entry(wire: Wire, key: bytes, *, ordered: bool) -> Entry:
    kind, deadline = (reply.body for reply in wire.pipeline([[b"TYPE", key], [b"PEXPIRETIME", key]]))
    if kind == b"none":
        return Entry(kind, int(deadline), [])
    if kind == b"stream":
        whole = portable(wire.call([b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"]), rounded=lambda time: time)
        return Entry(kind, int(deadline), [(word, -1) for word in whole.leaves()])
    name, *args = CONTENTS[kind]
    words = wire.call([name, key, *args]).leaves()
    if kind == b"string":
        return Entry(kind, int(deadline), [(*words, -1)])
    columns = [words[::2], words[1::2]] if kind in (b"hash", b"zset") else [words]
    names = [b"%d" % index for index in range(len(words))] if kind == b"list" else columns[0]
    name, keyword = DEADLINES[kind]
    deadlines = wire.call([name, key, keyword, b"%d" % len(names), *names]).leaves()
    elements = list(zip(*columns, map(int, deadlines), strict=True))
    return Entry(kind, int(deadline), elements if ordered or kind in (b"list", b"zset") else sorted(elements))


def snapshot(port: int, *, ordered: bool = False, pattern: bytes = b"*") -> dict[tuple[bytes, bytes], Entry]:
    """By database and key. `ordered` keeps the order of hashes and sets too."""
    entries = {}
    with Wire(port, 2) as wire:
        for database in DATABASES:
            _, keys = wire.pipeline([[b"SELECT", database], [b"KEYS", pattern]])
            entries |= {(database, key): entry(wire, key, ordered=ordered) for key in keys.leaves()}
    return entries


def assert_same(actual: dict[tuple[bytes, bytes], Entry], expected: dict[tuple[bytes, bytes], Entry]) -> None:
    """Key by key, since pytest takes minutes to explain a difference between wholes of this size."""
    assert sorted(actual) == sorted(expected)
    for key, wanted in expected.items():
        held = actual[key]
        assert (held.kind, held.deadline, len(held.elements)) == (wanted.kind, wanted.deadline, len(wanted.elements)), (
            key
        )
        for ours, theirs in zip(held.elements, wanted.elements, strict=True):
            assert ours == theirs, key
