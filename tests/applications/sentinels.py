"""Servers that answer Sentinel's protocol: three nodes, or Redis's own Sentinel, which checks the tests."""

import contextlib
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from databases import connect, leader_of
from servers import HOST, REDIS_SERVER, Cluster, free_ports, serving, wait_until

DATABASE = 20


@dataclass
class NodeSentinels:
    cluster: Cluster

    def sentinel_ports(self) -> list[int]:
        return [node.redis_port for node in self.cluster.nodes]

    def live_ports(self) -> list[int]:
        return [node.redis_port for node in self.cluster.running]

    def leader_port(self) -> int | None:
        leader = leader_of(self.cluster, DATABASE)
        return leader and leader.redis_port

    def kill(self, port: int) -> None:
        self.cluster.kill(*(node for node in self.cluster.nodes if node.redis_port == port))


@dataclass
class RedisSentinels:
    ports: list[int]
    servers: dict[int, subprocess.Popen]

    def sentinel_ports(self) -> list[int]:
        return self.ports

    def live_ports(self) -> list[int]:
        return list(self.servers)

    def leader_port(self) -> int | None:
        return next((port for port in self.servers if ask(port, "ROLE")[0] == "master"), None)

    def kill(self, port: int) -> None:
        with connect(f"redis://{HOST}:{port}") as client:
            client.set("last write", "")
            assert client.wait(1, 0) == 1
        self.servers.pop(port).kill()


def ask(port: int, *command: str):
    with connect(f"redis://{HOST}:{port}") as client:
        return client.execute_command(*command)


@contextlib.contextmanager
def redis_sentinels(directory: Path, name: str) -> Iterator[RedisSentinels]:
    """Starts a Redis, its replica, and one Sentinel that knows them by this name."""
    primary, replica, sentinel = free_ports(3)
    data = ["databases 256", "repl-diskless-sync-delay 0"]
    settings = {
        primary: data,
        replica: [*data, f"replicaof {HOST} {primary}"],
        sentinel: [f"sentinel monitor {name} {HOST} {primary} 1", f"sentinel down-after-milliseconds {name} 1000"],
    }
    with contextlib.ExitStack() as processes:

        def start(port: int, ready: str, *flags: str) -> subprocess.Popen:
            configuration, log = directory / f"{port}.conf", directory / f"{port}.log"
            configuration.write_text("\n".join([f"bind {HOST}", f"port {port}", f"dir {directory}", *settings[port]]))
            process = processes.enter_context(serving([REDIS_SERVER, configuration, *flags], log))
            wait_until(f"{log} says {ready}", lambda: ready in log.read_text())
            return process

        servers = {primary: start(primary, "Ready to accept"), replica: start(replica, "Finished with success")}
        start(sentinel, "+slave", "--sentinel")
        yield RedisSentinels([sentinel], servers)
