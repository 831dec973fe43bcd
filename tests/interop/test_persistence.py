"""Random data of every type comes back the same: from disk, from a backup, and from a Redis."""

import contextlib
import time
from itertools import islice

import pytest
import redis

from comparison import batches, replies
from random_commands import DATA, steps
from random_commands.dice import FLEETING_MS, Dice
from random_commands.element_ttls import ELEMENT_TTLS
from random_commands.scripts import SCRIPTS
from servers import HOST, redis_server, run, wait_until
from snapshot import assert_same, snapshot
from stream_replies import portable
from wire import Wire


def fill(port, seed, large, *, between=()):
    dice = Dice(seed, large=large, fleeting=True)
    sequence = steps(dice, {**DATA, SCRIPTS: 2, ELEMENT_TTLS: 25})
    with Wire(port, 3) as wire:
        for batch in batches(dice, islice(sequence, 1500 if large else 5000)):
            wire.pipeline(between)
            replies(wire, batch)
    time.sleep(2 * FLEETING_MS / 1000)


@pytest.mark.parametrize("size", [1, 3])
def test_a_crashed_cluster_holds_the_same_data_although_it_was_always_saving(own_cluster, size, large, seed):
    with own_cluster(size, "--max-memory=256mb", "--persistence=both", "--fsync=always") as cluster:
        port = cluster.nodes[0].redis_port
        fill(port, seed, large, between=[[b"BGSAVE"]])
        before = snapshot(port, ordered=not large)
        for node in cluster.nodes:
            cluster.kill(node)
        cluster.start(*cluster.nodes)
        cluster.await_settled()
        assert len(before) > 5
        assert_same(snapshot(port, ordered=not large), before)


def test_a_backup_is_restored_into_a_cluster_of_another_size(cluster, own_cluster, tmp_path, large, seed):
    file = tmp_path / "backup"
    fill(cluster.nodes[0].redis_port, seed, large)
    before = snapshot(cluster.nodes[0].redis_port, ordered=not large)
    copied = cluster.report("backup", file)["copied"]
    assert cluster.cachectl("backup", file).returncode == 2
    with own_cluster(2) as other:
        damaged = tmp_path / "damaged"
        damaged.write_bytes(file.read_bytes()[:-1])
        refusal = other.cachectl("restore", damaged)
        assert (refusal.returncode, b"at offset" in refusal.stderr) == (2, True)
        assert snapshot(other.nodes[0].redis_port) == {}

        assert other.report("restore", file)["copied"] == copied
        assert other.report("restore", file, "--keep-existing")["passed_over"] == copied
        assert other.report("restore", file)["copied"] == copied
        assert_same(snapshot(other.nodes[0].redis_port, ordered=not large), before)


def populate_stream(client):
    ids = [client.xadd("stream", {"number": number, b"\xff": ""}) for number in range(2500)]
    client.xgroup_create("stream", "workers", 0)
    client.xgroup_create("stream", b"late\xff", "$")
    client.xgroup_createconsumer("stream", "workers", "idle")
    client.xreadgroup("workers", "ada", {"stream": ">"}, count=1500)
    client.xclaim("stream", "workers", "bob", 0, ids[:3], idle=7_200_000, retrycount=5)
    client.xdel("stream", ids[7])
    client.expire("stream", 10_000)
    client.xgroup_create("{stream}empty", "workers", "$", mkstream=True)


def populate(client):
    client.set(b"bytes\xff", b"\x00\xff", px=3_600_000)
    client.set("", "empty name")
    client.pfadd("visitors", *range(1000))
    client.rpush("list", *range(25_000))
    client.sadd("set", *range(3000))
    client.zadd("zset", {"low": float("-inf"), "tenth": 0.1, **{str(number): number / 3 for number in range(3000)}})
    client.hset("hash", mapping={number: number for number in range(3000)})
    client.hexpire("hash", 7200, 7)
    client.expire("hash", 10_000)
    populate_stream(client)
    client.eval("return redis.call('ARSET', KEYS[1], 0, 'item')", 1, "array")
    for number in range(2500):
        client.set(f"key:{number}", number)


def assert_imported(cluster, source, report):
    assert (report["copied"], report["skipped"]) == (2509, 1)
    assert [(skipped["database"], skipped["key"]) for skipped in report["skipped_keys"]] == [(0, "array")]
    with redis.Redis(HOST, cluster.nodes[0].redis_port) as ours:
        reads = "GET key:2499, PTTL key:0, LRANGE list 0 -1, SMEMBERS set, HGETALL hash, PFCOUNT visitors"
        for read in [*map(str.split, reads.split(", ")), ["GET", ""], ["GET", b"bytes\xff"]]:
            assert ours.execute_command(*read) == source.execute_command(*read), read
        assert ours.xrange("stream") == source.xrange("stream")
        assert ours.xinfo_groups("stream") == source.xinfo_groups("stream")
        assert ours.xpending("stream", "workers") == source.xpending("stream", "workers")
        assert ours.zrange("zset", 0, -1, withscores=True) == source.zrange("zset", 0, -1, withscores=True)
        for deadlines in [
            lambda client: [client.pexpiretime(b"bytes\xff"), client.pexpiretime("hash"), client.pexpiretime("stream")],
            lambda client: client.hpexpiretime("hash", 7, 8),
        ]:
            assert deadlines(ours) == pytest.approx(deadlines(source), abs=5000, rel=0)
        assert ours.hpexpiretime("hash", 8) == [-1]


def test_a_redis_is_imported_with_its_databases_and_password(cluster, tmp_path):
    with redis_server(tmp_path) as port, redis.Redis(HOST, port) as source, redis.Redis(HOST, port, db=3) as third:
        populate(source)
        third.set("key", "third")
        source.config_set("requirepass", "p@ss")
        refusal = cluster.cachectl("import", f"redis://:hunter2@{HOST}:{port}")
        assert (refusal.returncode, b"hunter2" in refusal.stderr) == (3, False)
        assert_imported(cluster, source, cluster.report("import", f"redis://:p%40ss@{HOST}:{port}/0"))
        assert cluster.cachectl("--db=3", "get", "key").returncode == 1
        assert cluster.report("import", f"redis://:p%40ss@{HOST}:{port}")["copied"] == 2510
        assert cluster.cachectl("--db=3", "get", "key").stdout == b"third"
        assert cluster.report("exec", "LLEN", "list") == {"result": 25_000}


def test_an_imported_stream_has_the_counters_and_the_times_of_its_source(cluster, tmp_path):
    with redis_server(tmp_path) as port, redis.Redis(HOST, port) as source:
        populate_stream(source)
        source.execute_command("XNACK", "stream", "workers", "FATAL", "IDS", 1, source.xrange("stream", count=1)[0][0])
        assert cluster.report("import", f"redis://{HOST}:{port}")["copied"] == 2
        questions = [[b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"] for key in (b"stream", b"{stream}empty")]
        with Wire(cluster.nodes[0].redis_port, 2) as ours, Wire(port, 2) as theirs:
            for our, their in zip(ours.pipeline(questions), theirs.pipeline(questions), strict=True):
                assert portable(our).leaves() == portable(their).leaves()


def test_a_redis_cluster_is_imported_through_any_of_its_nodes(cluster, tmp_path):
    with contextlib.ExitStack() as servers:
        ports = []
        for number in range(3):
            (directory := tmp_path / str(number)).mkdir()
            ports.append(servers.enter_context(redis_server(directory, clustered=True)))
        formed = run("redis-cli", "--cluster", "create", *(f"{HOST}:{port}" for port in ports), "--cluster-yes")
        assert formed.returncode == 0, formed
        for port in ports:
            ask = ["redis-cli", "-h", HOST, "-p", port, "CLUSTER", "INFO"]
            wait_until("Redis Cluster has formed", lambda ask=ask: b"cluster_state:ok" in run(*ask).stdout)
        source = servers.enter_context(redis.RedisCluster(HOST, ports[0]))
        populate(source)
        assert_imported(cluster, source, cluster.report("import", f"redis://{HOST}:{ports[1]}"))
