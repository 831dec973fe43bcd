"""The machines under the nodes and the network between them, which can be made to misbehave."""

import asyncio
import contextlib
import multiprocessing
import random
import struct
import subprocess
import time
from pathlib import Path

from servers import HOST

RELAY_HOST = "127.0.0.2"
# These are the fields of `struct faults` in machine.c.
FIELDS = ["clock_offset_s", "sync_delay_ms", "sync_errno", "lookup_delay_ms"]
RETRANSMISSION_S = 0.2


class Machines:
    """Each node runs under machine.c. It advertises another address, at which a relay of its own listens."""

    def __init__(self, directory: Path):
        self.directory, self.library = directory, directory / "machine.so"
        self.round_trip_s = multiprocessing.Value("d", 0, lock=False)
        source = Path(__file__).parents[1] / "faults/machine.c"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", self.library, source, "-ldl"], check=True)

    def prepare(self, node):
        self.file_of(node).write_bytes(bytes(8 * len(FIELDS)))
        node.wrapper = ["env", f"LD_PRELOAD={self.library}", f"MACHINE_FAULTS={self.file_of(node)}"]
        ports = [node.grpc_port, node.peer_port]
        multiprocessing.Process(target=run_relay, args=(ports, self.round_trip_s), daemon=True).start()

    def set(self, node, field, value):
        with self.file_of(node).open("r+b") as file:
            file.seek(8 * FIELDS.index(field))
            file.write(struct.pack("q", value))

    def file_of(self, node):
        return self.directory / f"{node.name}.faults"


def run_relay(ports, round_trip_s):
    async def connect(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            onward_reader, onward_writer = await asyncio.open_connection(HOST, writer.get_extra_info("sockname")[1])
            with contextlib.closing(onward_writer):
                ways = [carry(reader, onward_writer, round_trip_s), carry(onward_reader, writer, round_trip_s)]
                await asyncio.gather(*ways)

    async def serve():
        servers = [await asyncio.start_server(connect, RELAY_HOST, port) for port in ports]
        await asyncio.gather(*(server.serve_forever() for server in servers))

    asyncio.run(serve())


async def carry(reader, writer, round_trip_s):
    """Passes bytes on in order, after half a round trip with jitter. One chunk in a hundred is lost and sent again."""
    chunks = asyncio.Queue(256)

    async def receive():
        with contextlib.suppress(OSError):
            while chunk := await reader.read(1 << 16):
                delay_s = round_trip_s.value * random.uniform(0.33, 0.67)
                if delay_s and random.random() < 0.01:
                    delay_s += round_trip_s.value + RETRANSMISSION_S
                await chunks.put((time.monotonic() + delay_s, chunk))
        await chunks.put(None)

    receiving = asyncio.create_task(receive())
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while item := await chunks.get():
            due_at, chunk = item
            if (wait_s := due_at - time.monotonic()) > 0:
                await asyncio.sleep(wait_s)
            writer.write(chunk)
            await writer.drain()
    receiving.cancel()
