"""Takes out of a reply about a stream whatever depends on the clock or on the server."""

import re
import time

from wire import Reply

HOUR_MS = 3_600_000
TIME_LABELS = {b"idle", b"inactive", b"seen-time", b"active-time"}
# The first two describe how entries are stored. The others are of idempotent producers, which ringcache does not have.
OWN_LABELS = (b"radix-tree-keys", b"radix-tree-nodes", b"idmp-", b"pids-", b"iids-")


def in_hours(reply: Reply) -> Reply:
    """A span of time, or the age of a Unix time, to the nearest hour. -1 means never, and stays."""
    ms, now_ms = int(reply.body), time.time() * 1000
    return reply if ms < 0 else Reply(b"hours", b"%d" % round((now_ms - ms if ms > now_ms / 2 else ms) / HOUR_MS))


def portable(reply: Reply, rounded=in_hours) -> Reply:
    """`rounded` is applied to each time."""
    if isinstance(reply.body, bytes) or not reply.body:
        return reply
    parts = [portable(part, rounded) for part in reply.body]
    first = parts[0].body
    if first in (b"length", b"name"):
        fields = [(label, value) for label, value in zip(parts[::2], parts[1::2], strict=True)]
        fields = [(label, rounded(value) if label.body in TIME_LABELS else value) for label, value in fields]
        kept = [part for field in fields if not field[0].body.startswith(OWN_LABELS) for part in field]
        return Reply(reply.head[:1], tuple(kept))
    # A pending entry starts with its id, and ends with a time and a count of deliveries.
    if len(parts) > 2 and isinstance(first, bytes) and re.fullmatch(rb"\d+-\d+", first) and parts[-2].head == b":":
        parts[-2] = rounded(parts[-2])
    return Reply(reply.head, tuple(parts))
