"""Real ringcache nodes and Redis servers, on free loopback ports."""

import contextlib
import json
import socket
import subprocess
import time
from dataclasses import dataclass, field, replace
from http.client import HTTPConnection
from pathlib import Path

import redis

HOST = "127.0.0.1"
# A bound for things that hang. No test depends on how long anything takes.
PATIENCE_S = 120
# `.ci/install redis-server` makes this link, once it has checked the program's version.
REDIS_SERVER = Path(__file__).resolve().parents[2] / "target/peers/bin/redis-server"


def wait_until(what, condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
    return result


def free_ports(count):
    with contextlib.ExitStack() as held:
        return [held.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def run(*command, **options):
    return subprocess.run([str(word) for word in command], capture_output=True, timeout=PATIENCE_S, **options)


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def serving(command, log: Path):
    with log.open("ab") as output, running(command, stdout=output, stderr=output) as process:
        yield process


@dataclass
class Node:
    name: str
    log: Path
    grpc_port: int
    peer_port: int
    http_port: int
    redis_port: int
    redis_cluster_port: int
    process: subprocess.Popen | None = None
    # The node runs the program in this directory, if one is given, in place of its cluster's.
    bin_dir: Path | None = None
    # The program is run through this command, such as `env NAME=VALUE`.
    wrapper: list[str] = field(default_factory=list)

    @property
    def address(self):
        return f"{HOST}:{self.grpc_port}"

    @property
    def redis_url(self):
        return f"redis://{HOST}:{self.redis_port}"

    def port_flags(self):
        names = ["peer_port", "http_port", "redis_port", "redis_cluster_port"]
        return [f"--listen={self.address}", *(f"--{name.replace('_', '-')}={getattr(self, name)}" for name in names)]

    def is_ready(self):
        assert self.process.poll() is None, f"the node exited:\n{self.log.read_text()}"
        with contextlib.suppress(OSError), contextlib.closing(HTTPConnection(HOST, self.http_port, timeout=5)) as http:
            http.request("GET", "/readyz")
            return http.getresponse().status == 200
        return False


@dataclass
class Cluster:
    bin_dir: Path
    directory: Path
    processes: contextlib.ExitStack
    flags: list[str]
    nodes: list[Node] = field(default_factory=list)

    @property
    def running(self):
        return [node for node in self.nodes if node.process]

    @property
    def addresses(self):
        return ",".join(node.address for node in self.nodes)

    def cachectl_command(self, *args):
        return [self.bin_dir / "cachectl", "--node", self.addresses, *args]

    def cachectl(self, *args, **options):
        return run(*self.cachectl_command(*args), **options)

    def report(self, *args, code=0, **options):
        """What cachectl prints with --json, once it has exited with this code."""
        done = self.cachectl(*args, "--json", **options)
        assert done.returncode == code, done
        return json.loads(done.stdout)

    def is_settled(self):
        """As every running node sees it, since each answers clients from its own map."""
        names = {node.name for node in self.running}
        views = (replace(self, nodes=[node]).report("status") for node in self.running)
        return all(
            view["settled"] and {node["name"] for node in view["nodes"] if node["state"] != "down"} == names
            for view in views
        )

    def await_settled(self):
        wait_until(f"the nodes in {self.directory} are ready", lambda: all(node.is_ready() for node in self.running))
        wait_until(f"the cluster in {self.directory} settles", self.is_settled)

    def add(self, count):
        """Nodes that have not been started."""
        ports = free_ports(5 * count)
        for first in range(0, len(ports), 5):
            name = f"node-{len(self.nodes)}"
            self.nodes.append(Node(name, self.directory / f"{name}.log", *ports[first : first + 5]))
        return self.nodes[-count:]

    def data_dir(self, node):
        return self.directory / node.name

    def node_command(self, node):
        own = [*node.port_flags(), f"--name={node.name}", f"--data-dir={self.data_dir(node)}"]
        return [*node.wrapper, (node.bin_dir or self.bin_dir) / "ringcache", *own, "--threads=2", *self.flags]

    def start(self, *nodes):
        for node in nodes:
            node.process = self.processes.enter_context(serving(self.node_command(node), node.log))

    def stop(self, *nodes):
        """Sends SIGTERM to all at once, and expects clean exits."""
        for node in nodes:
            node.process.terminate()
        for node in nodes:
            assert node.process.wait(PATIENCE_S) == 0, node.log.read_text()
            node.process = None

    def kill(self, *nodes):
        for node in nodes:
            node.process.kill()
        for node in nodes:
            node.process.wait(PATIENCE_S)
            node.process = None

    def tags_led_by(self, node, count):
        """Hash tags, with their braces, of slots of which this node is the primary."""
        with redis.RedisCluster(HOST, node.redis_cluster_port, socket_timeout=PATIENCE_S) as client:
            tags = (b"{%d}" % number for number in range(1000))
            return [tag for tag in tags if client.get_node_from_key(tag).port == node.redis_cluster_port][:count]


@contextlib.contextmanager
def launched_cluster(bin_dir: Path, directory: Path, size, *flags, absent_seeds=(), prepare=lambda _: None):
    """`prepare` is given each node before it starts."""
    with contextlib.ExitStack() as processes:
        cluster = Cluster(bin_dir, directory, processes, list(flags))
        nodes = cluster.add(size)
        cluster.flags.append(f"--seeds={','.join([cluster.addresses, *absent_seeds])}")
        for node in nodes:
            prepare(node)
        cluster.start(*nodes)
        yield cluster


@contextlib.contextmanager
def settled_cluster(bin_dir: Path, directory: Path, size, *flags, **options):
    with launched_cluster(bin_dir, directory, size, *flags, **options) as cluster:
        cluster.await_settled()
        yield cluster


@contextlib.contextmanager
def redis_server(directory: Path, *flags, clustered=False):
    """Yields the port of a Redis 8.8."""
    assert REDIS_SERVER.is_file(), f"there is no {REDIS_SERVER}: run `.ci/install redis-server`"
    port, bus_port = free_ports(2)
    # Blocked commands time out only `hz` times a second, and SORT follows the locale.
    settings = ["--save", "", "--dir", directory, "--hz", 500, "--locale-collate", "C", *flags]
    settings += ["--cluster-enabled", "yes", "--cluster-port", bus_port] if clustered else []
    with serving([REDIS_SERVER, "--bind", HOST, "--port", port, *settings], directory / "redis.log"):
        wait_until("Redis answers", lambda: run("redis-cli", "-h", HOST, "-p", port, "PING").stdout == b"PONG\n")
        yield port
