"""HAProxy, configured as the manual shows, gives one URL that outlives any node."""

import re
from pathlib import Path

import pytest
import redis

from databases import make_durable
from servers import HOST, Cluster, free_ports, run, serving, wait_until

MANUAL = Path(__file__).parents[2] / "docs/frameworks.md"
DATABASE = 20


def configuration(cluster: Cluster, port: int) -> str:
    """Gives the manual's example, with the addresses of this cluster."""
    (text,) = re.findall(r"```haproxy\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    addresses = {"bind :6379": f"bind {HOST}:{port}"}
    for number, node in enumerate(cluster.nodes, 1):
        addresses[f"cache-{number}:6379 check port 7402"] = f"{HOST}:{node.redis_port} check port {node.http_port}"
    for example, address in addresses.items():
        assert text.count(example) == 1
        text = text.replace(example, address)
    return text


@pytest.mark.ringcache_only
def test_a_client_carries_on_while_each_node_is_killed_in_turn(own_cluster, tmp_path):
    make_durable(own_cluster, DATABASE)
    (port,) = free_ports(1)
    path, log = tmp_path / "haproxy.cfg", tmp_path / "haproxy.log"
    path.write_text(configuration(own_cluster, port))

    def await_log(node, state):
        line = f"ringcache/cache-{own_cluster.nodes.index(node) + 1} is {state}"
        wait_until(f"HAProxy says that {line}", lambda: line in log.read_text())

    with serving(["/usr/sbin/haproxy", "-db", "-f", path], log), redis.Redis(HOST, port, DATABASE) as client:
        wait_until("HAProxy listens", lambda: run("redis-cli", "-h", HOST, "-p", port, "PING").stdout == b"PONG\n")
        for count, node in enumerate(own_cluster.nodes):
            assert client.incr("kills") == count + 1
            own_cluster.kill(node)
            await_log(node, "DOWN")
            own_cluster.await_settled()
            assert client.get("kills") == b"%d" % (count + 1)

            own_cluster.start(node)
            await_log(node, "UP")
            own_cluster.await_settled()
