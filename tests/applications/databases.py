"""A whole database, as the URLs by which each of three nodes reaches it."""

from dataclasses import dataclass, replace

import redis

from servers import PATIENCE_S, Cluster, Node

FLAGS = ["--max-memory=256mb"]


@dataclass
class Database:
    """The producer and the worker use the two nodes that do not lead the database, so their commands are forwarded."""

    producer_url: str
    worker_url: str
    leader_url: str


def connect(url: str) -> redis.Redis:
    """Gives a client for the test's own questions. An application makes its own client, with its own settings."""
    return redis.Redis.from_url(url, decode_responses=True, socket_timeout=PATIENCE_S)


def leader_of(cluster: Cluster, number: int) -> Node | None:
    """Gives None while no running node leads the database."""
    listed = replace(cluster, nodes=cluster.running).report("db", "list")["databases"]
    (primary,) = (database["primary"] for database in listed if database["number"] == number)
    return next((node for node in cluster.running if node.name == primary), None)


def whole_database(cluster: Cluster, number: int) -> Database:
    # A database that has no settings is listed only while it has keys.
    with connect(f"{cluster.nodes[0].redis_url}/{number}") as client:
        client.set("placeholder", "")
        leader = leader_of(cluster, number)
        client.delete("placeholder")
    nodes = [*(node for node in cluster.nodes if node is not leader), leader]
    return Database(*(f"{node.redis_url}/{number}" for node in nodes))


def make_durable(cluster: Cluster, number: int, *flags: str) -> None:
    done = cluster.cachectl("db", "set", number, "--ack", "sync", *flags)
    assert done.returncode == 0, done
    cluster.await_settled()
