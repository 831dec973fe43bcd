"""CLIENT TRACKING sends what Redis 8.8 sends, and serves redis-py's client-side cache."""

import pytest
import redis
from redis.cache import CacheConfig

from servers import HOST, PATIENCE_S, wait_until
from wire import Wire

# The tracking client sends the lines that start with ">", and another client the rest.
SCENES = {
    "once for each read": [">CLIENT TRACKING ON", "SET a 1", ">GET a", "SET a 2", "SET a 3", ">GET a", "DEL a"],
    "missing keys": [">CLIENT TRACKING ON", ">MGET a b c d", "SET b 1", "DEL a", "SET d 1"],
    "collections": [">CLIENT TRACKING ON", ">HGET a f", ">LRANGE b 0 1", "HSET a g 1", "RPUSH b x", ">SCARD c"],
    "ttl": [">CLIENT TRACKING ON", "SET a 1", ">GET a", "EXPIRE a 100", ">GET a", "PERSIST a"],
    "own writes": [">CLIENT TRACKING ON", ">GET a", ">SET a 1", "SET a 2"],
    "noloop": [">CLIENT TRACKING ON NOLOOP", ">GET a", ">GET b", ">SET a 1", "SET b 1"],
    "noloop in a transaction": [">CLIENT TRACKING ON NOLOOP", ">MULTI", ">SET a 1", ">GET a", ">EXEC", "SET a 2"],
    "optin": [">CLIENT TRACKING ON OPTIN", ">GET a", ">CLIENT CACHING YES", ">GET b", ">GET c", "MSET a 1 b 1 c 1"],
    "optout": [">CLIENT TRACKING ON OPTOUT", ">CLIENT CACHING NO", ">GET a", ">GET b", "SET a 1", "SET b 1"],
    "transaction": [">CLIENT TRACKING ON", ">MULTI", ">GET a", ">GET b", ">EXEC", "SET a 1", "SET b 1"],
    "script": [">CLIENT TRACKING ON", ">EVAL return(redis.call('GET',KEYS[1])) 1 a", "SET a 1"],
    "prefixes": [">CLIENT TRACKING ON BCAST PREFIX a PREFIX m", "SET ab 1", "SET b 1", "HSET a f 1", "DEL ab"],
    "prefixes without own writes": [">CLIENT TRACKING ON BCAST NOLOOP", ">SET a 1", "SET b 1", ">SET c 1"],
    "off": [">CLIENT TRACKING ON", ">GET a", ">CLIENT TRACKING OFF", "SET a 1", ">CLIENT TRACKING ON"],
    "mistakes": [
        ">CLIENT CACHING YES",
        ">CLIENT TRACKINGINFO",
        ">CLIENT GETREDIR",
        ">CLIENT TRACKING MAYBE",
        ">CLIENT TRACKING ON PREFIX a",
        ">CLIENT TRACKING ON OPTIN OPTOUT",
        ">CLIENT TRACKING ON BCAST OPTIN",
        ">CLIENT TRACKING ON REDIRECT 99999999",
        ">CLIENT TRACKING ON BCAST PREFIX a PREFIX ab",
        ">CLIENT TRACKING ON OPTOUT NOLOOP",
        ">CLIENT TRACKING ON OPTIN",
        ">CLIENT TRACKING ON BCAST",
        ">CLIENT CACHING YES",
        ">CLIENT TRACKINGINFO",
    ],
}


def play(port, scene, tag):
    """The replies that the tracking client gets, and the invalidations that each line causes."""
    seen = []
    with Wire(port, 3) as tracker, Wire(port, 3) as other:

        def call(wire, line):
            reply = wire.call(line.encode().split())
            while reply.head.startswith(b">"):
                pushes.append(reply)
                reply = wire.read()
            return reply

        pushes = []
        call(other, "FLUSHALL")
        for line in scene:
            words = [word + tag if word in list("abcd") or word == "ab" else word for word in line.lstrip(">").split()]
            reply = call(tracker if line.startswith(">") else other, line[1:] if "PREFIX" in line else " ".join(words))
            seen.append(str(reply))
        # A change to each node's marker arrives after that node's other invalidations.
        markers = {f"m{number}{tag}".encode() for number in range(12)}
        for marker in markers:
            call(tracker, "CLIENT CACHING YES")
            call(tracker, f"GET {marker.decode()}")
            call(other, f"SET {marker.decode()} 1")
        while not markers <= {key for push in pushes for key in push.leaves()}:
            pushes.append(tracker.read())
    return seen, sorted(key for push in pushes for key in push.leaves()[1:] if key not in markers)


@pytest.mark.parametrize("scene", SCENES)
def test_the_plain_port_of_a_cluster_tracks_as_redis_does(scene, cluster, redis_port):
    assert play(cluster.nodes[0].redis_port, SCENES[scene], "") == play(redis_port, SCENES[scene], "")


@pytest.mark.parametrize("scene", SCENES)
def test_the_cluster_port_tracks_as_redis_does(scene, lone_node, redis_port):
    assert play(lone_node.redis_cluster_port, SCENES[scene], "{t}") == play(redis_port, SCENES[scene], "{t}")


def test_a_resp2_client_has_its_invalidations_sent_to_a_subscriber(cluster):
    port = cluster.nodes[0].redis_port
    with Wire(port, 2) as tracker, Wire(port, 2) as listener, Wire(cluster.nodes[1].redis_port, 2) as other:
        listener_id = listener.call([b"CLIENT", b"ID"]).body
        listener.call([b"SUBSCRIBE", b"__redis__:invalidate"])
        assert tracker.call([b"CLIENT", b"TRACKING", b"ON", b"REDIRECT", listener_id]).body == b"OK"
        for key in (b"%d" % number for number in range(10)):
            tracker.call([b"GET", key])
            other.call([b"SET", key, b"1"])
            assert listener.read().leaves() == [b"message", b"__redis__:invalidate", key]
        tracker.call([b"GET", key])
        other.call([b"FLUSHALL"])
        assert listener.read().leaves() == [b"message", b"__redis__:invalidate", b"-1"]


@pytest.mark.parametrize("kind", [redis.Redis, redis.RedisCluster])
def test_redis_py_caches_until_a_key_changes(kind, cluster):
    port = cluster.nodes[0].redis_port if kind is redis.Redis else cluster.nodes[0].redis_cluster_port
    options = {"protocol": 3, "cache_config": CacheConfig(), "socket_timeout": PATIENCE_S}
    with kind(HOST, port, **options) as cached, redis.Redis(HOST, cluster.nodes[1].redis_port) as other:
        for key in map(str, range(10)):
            other.set(key, "old")
            assert cached.get(key) == b"old"
            hits = other.info()["keyspace_hits"]
            assert [cached.get(key) for _ in range(100)] == [b"old"] * 100
            assert other.info()["keyspace_hits"] == hits
            other.set(key, "new")
            wait_until("the copy is dropped", lambda key=key: cached.get(key) == b"new")
