"""redis-py, as a plain client on the plain port and as a cluster client on the cluster port."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from servers import HOST, PATIENCE_S, wait_until

KEYS = [f"key:{index}".encode() for index in range(300)]


@pytest.fixture
def plain(cluster, protocol):
    with redis.Redis(HOST, cluster.nodes[0].redis_port, protocol=protocol, socket_timeout=PATIENCE_S) as client:
        yield client


@pytest.fixture
def clustered(cluster, protocol):
    port = cluster.nodes[1].redis_cluster_port
    with redis.RedisCluster(HOST, port, protocol=protocol, socket_timeout=PATIENCE_S) as client:
        yield client


@pytest.fixture(params=["plain", "clustered"])
def client(request, protocol):
    return request.getfixturevalue(request.param)


def test_values_of_any_bytes_and_size_come_back(client):
    values = {b"": b"", b"\r\n\0\xff": bytes(range(256)), b"large": bytes(range(256)) * 8192}
    for key, value in values.items():
        assert client.set(key, value)
    assert {key: client.get(key) for key in values} == values
    assert client.get("missing") is None


def test_conditional_writes(client):
    assert client.set("key", "a", xx=True) is None
    assert client.set("key", "a", nx=True)
    assert client.set("key", "b", nx=True) is None
    assert client.set("key", "b", ifeq="other") is None
    assert client.set("key", "b", ifeq="a")
    assert client.set("key", "c", get=True) == b"b"
    assert client.execute_command("DELIFEQ", "key", "b") == 0
    assert client.execute_command("DELIFEQ", "key", "c") == 1


def test_counters(client):
    assert [client.incr("n"), client.incrby("n", 10), client.decr("n", 3)] == [1, 11, 8]
    assert client.incrbyfloat("n", 0.5) == 8.5
    with pytest.raises(redis.ResponseError, match="not an integer"):
        client.incr("n")


def test_expiry(client):
    client.set("key", "value", ex=10_000)
    assert 0 < client.ttl("key") <= 10_000
    assert client.persist("key")
    assert client.ttl("key") == -1
    assert client.getex("key", px=1) == b"value"
    wait_until("the key expires", lambda: not client.exists("key"))


def test_a_pipeline_keeps_its_order_across_nodes(client):
    pipeline = client.pipeline(transaction=False)
    for number, key in enumerate(KEYS):
        pipeline.set(key, number).incr(key).get(key)
    assert pipeline.execute() == [reply for n in range(1, len(KEYS) + 1) for reply in [True, n, b"%d" % n]]


def test_scan_delete_and_flush_cover_every_node(client):
    for key in [*KEYS, b"other"]:
        client.set(key, "value")
    assert sorted(client.scan_iter(match="key:*", count=20)) == sorted(KEYS)
    assert client.delete(*KEYS[:100], "missing") == 100
    assert client.exists(*KEYS) == 200
    assert client.flushall()
    assert list(client.scan_iter()) == []


def test_the_plain_port_splits_multi_key_commands(plain):
    assert plain.mset({key: key for key in KEYS})
    assert plain.mget([*KEYS, "missing"]) == [*KEYS, None]
    assert plain.dbsize() == len(KEYS)
    assert sorted(plain.keys("key:?")) == KEYS[:10]


def test_the_plain_port_has_databases_and_names(cluster, plain, protocol):
    with redis.Redis(HOST, cluster.nodes[2].redis_port, db=1, client_name="app", protocol=protocol) as other:
        other.mset(dict.fromkeys(KEYS, "one"))
        assert other.client_getname() in ("app", b"app")
        assert (plain.dbsize(), other.dbsize()) == (0, len(KEYS))
        assert plain.flushdb()
        assert other.info()["db1"]["keys"] == len(KEYS)


def test_info_tells_the_two_ports_apart(plain, clustered):
    assert plain.info()["cluster_enabled"] == 0
    assert clustered.info(target_nodes=clustered.get_default_node())["cluster_enabled"] == 1


def test_the_cluster_port_shares_the_keys_among_three_primaries(cluster, clustered):
    primaries = clustered.get_primaries()
    assert {node.port for node in primaries} == {node.redis_cluster_port for node in cluster.nodes}
    assert clustered.get_replicas() == []
    assert clustered.cluster_info()["cluster_state"] == "ok"
    clustered.mset_nonatomic({key: key for key in KEYS})
    assert clustered.mget_nonatomic(KEYS) == KEYS
    for node in primaries:
        owned = {key for key in KEYS if clustered.get_node_from_key(key) == node}
        assert owned
        assert set(clustered.keys(target_nodes=node)) == owned


def test_the_cluster_port_takes_several_keys_of_one_tag(clustered):
    assert clustered.mset({"{user}:a": 1, "{user}:b": 2})
    assert clustered.mget("{user}:a", "{user}:b") == [b"1", b"2"]


def test_both_ports_hold_the_same_data(plain, clustered):
    plain.mset({key: key for key in KEYS})
    assert clustered.mget_nonatomic(KEYS) == KEYS


def test_the_default_pipeline_is_a_transaction_over_any_keys(plain):
    pipeline = plain.pipeline()
    for key in KEYS:
        pipeline.hset(key, "visits", 1).hincrby(key, "visits", 2).expire(key, 1000)
    assert pipeline.execute() == [1, 3, True] * len(KEYS)


def test_a_watched_transaction_is_retried_until_nothing_interferes(plain):
    def add_one(key):
        def attempt(pipeline):
            value = int(pipeline.get(key) or 0)
            pipeline.multi()
            pipeline.set(key, value + 1)

        plain.transaction(attempt, key)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, sorted(KEYS[:8] * 10)))
    assert plain.mget(KEYS[:8]) == [b"10"] * 8


def test_a_lock_is_extended_and_released_only_by_its_owner(client):
    for name in KEYS[:8]:
        lock, rival = client.lock(name, timeout=1000), client.lock(name, timeout=1000)
        with lock:
            assert not rival.acquire(blocking=False)
            assert (lock.owned(), rival.owned(), rival.locked()) == (True, False, True)
            assert lock.extend(5000)
            assert client.ttl(name) > 5000
            assert lock.reacquire()
            assert client.ttl(name) <= 1000
        assert rival.acquire(blocking=False)


def test_a_lock_that_has_expired_passes_to_a_waiter(client):
    lock = client.lock("lock", timeout=0.05)
    assert lock.acquire()
    assert client.lock("lock", sleep=0.01).acquire(blocking_timeout=PATIENCE_S)
    with pytest.raises(redis.exceptions.LockNotOwnedError):
        lock.release()


def test_a_contended_lock_admits_one_at_a_time(client):
    def add_one(_):
        with client.lock("lock", sleep=0.002, blocking_timeout=PATIENCE_S):
            client.set("total", int(client.get("total") or 0) + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(40)))
    assert client.get("total") == b"40"
