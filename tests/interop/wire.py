"""A Redis-protocol client that interprets nothing, so that replies can be compared as they were sent."""

import socket
from typing import NamedTuple

from servers import HOST, PATIENCE_S


class Reply(NamedTuple):
    # The type's mark and, where there is one, the length.
    head: bytes
    body: "bytes | tuple[Reply, ...]"

    @property
    def is_error(self):
        return self.head == b"-"

    def leaves(self):
        return [self.body] if isinstance(self.body, bytes) else [leaf for part in self.body for leaf in part.leaves()]

    def shape(self):
        """The types and the numbers of elements, without the contents."""
        if isinstance(self.body, bytes):
            return self.head[:1], self.head in (b"$", b"*")
        return self.head, [part.shape() for part in self.body]

    def __str__(self):
        if isinstance(self.body, bytes):
            return self.head[:1].decode() + repr(self.body[:200])[2:-1]
        return f"{self.head.decode()}[{' '.join(map(str, self.body))}]"


class Wire:
    def __init__(self, port, protocol):
        self.socket = socket.create_connection((HOST, port), timeout=PATIENCE_S)
        self.input = self.socket.makefile("rb")
        if protocol == 3:
            assert self.call([b"HELLO", b"3"]).head.startswith(b"%")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.input.close()
        self.socket.close()

    def call(self, command):
        return self.pipeline([command])[0]

    def pipeline(self, commands):
        self.socket.sendall(b"".join(map(encode, commands)))
        return [self.read() for _ in commands]

    def read(self):
        line = self.input.readline()
        assert line.endswith(b"\r\n"), f"the connection ended with {line!r}"
        mark, rest = line[:1], line[1:-2]
        if mark not in b"$=*~%>" or rest == b"-1":
            return Reply(mark, rest)
        if mark in b"$=":
            data = self.input.read(int(rest) + 2)
            assert data.endswith(b"\r\n"), data
            return Reply(mark + rest, data[:-2])
        return Reply(mark + rest, tuple(self.read() for _ in range(int(rest) * (2 if mark == b"%" else 1))))


def encode(command):
    return b"*%d\r\n" % len(command) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in command)
