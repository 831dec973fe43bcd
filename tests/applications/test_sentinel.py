"""Clients that are given Sentinels and a master's name find a node, and find another when that one is killed."""

from collections.abc import Iterator

import pytest

from databases import make_durable
from programs import SIDEKIQ_WORKER, node_js, python, ruby
from sentinels import DATABASE, NodeSentinels, RedisSentinels, redis_sentinels
from servers import wait_until

# The last program of each client reads the visitors' names.
CLIENTS = {
    "redis-py": [python("sentinel_visitor")],
    "ioredis": [node_js("sentinel-visitor.js")],
    "sidekiq": [SIDEKIQ_WORKER, ruby("client.rb", "visit")],
}


@pytest.fixture
def sentinels(request, name, tmp_path) -> Iterator[NodeSentinels | RedisSentinels]:
    if request.config.getoption("redis"):
        with redis_sentinels(tmp_path, name) as sentinels:
            yield sentinels
    else:
        cluster = request.getfixturevalue("own_cluster")
        make_durable(cluster, DATABASE, "--name", "jobs")
        yield NodeSentinels(cluster)


@pytest.fixture(params=CLIENTS)
def visit(request, sentinels, name, programs, journal):
    """Gives a function that has the client add a visitor. It returns the port that was used, and all the visitors."""
    ports = ",".join(map(str, sentinels.sentinel_ports()))
    *_, client = (
        programs.start(command, f"redis://{name}/{DATABASE}", SENTINEL_PORTS=ports)
        for command in CLIENTS[request.param]
    )

    def visit(visitor: str) -> tuple[int, list[str]]:
        def recorded() -> list[str]:
            assert client.poll() is None, programs.output()
            return [entry for entry in journal.entries() if visitor in entry.split()]

        client.stdin.write(f"{visitor}\n".encode())
        client.stdin.flush()
        port, *visitors = wait_until(f"the visit of {visitor} is recorded", recorded)[0].split()
        return int(port), visitors

    return visit


@pytest.mark.parametrize("name", ["mymaster"])
def test_a_client_finds_a_live_node(sentinels, visit):
    port, visitors = visit("ada")
    assert port in sentinels.live_ports()
    assert visitors == ["ada"]

    sentinels.kill(port)
    port, visitors = visit("bob")
    assert port in sentinels.live_ports()
    assert visitors == ["ada", "bob"]


@pytest.mark.parametrize("name", [f"db{DATABASE}", "jobs"])
def test_a_client_finds_the_leader_of_its_database(sentinels, visit):
    leader_port = sentinels.leader_port()
    assert visit("ada") == (leader_port, ["ada"])

    sentinels.kill(leader_port)
    assert visit("bob") == (wait_until("another node leads", sentinels.leader_port), ["ada", "bob"])
