"""Streams give Redis's replies, and keep their groups and pending entries through whatever happens to a cluster."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count, islice

import pytest
import redis

from comparison import Comparison, batches
from random_commands import steps
from random_commands.dice import Dice
from random_commands.keys import KEYS
from random_commands.streams import STREAMS
from servers import HOST, PATIENCE_S
from snapshot import assert_same, snapshot
from tolerated import is_comparable
from wire import Wire

BACKLOG = 6000


def connect(node):
    return redis.Redis(HOST, node.redis_port, socket_timeout=PATIENCE_S)


def test_a_long_run_of_stream_commands_gets_the_replies_of_redis(lone_node, redis_port, protocol, large, seed):
    dice = Dice(10 * seed + protocol, large=large)
    with Wire(lone_node.redis_port, protocol) as ours, Wire(redis_port, protocol) as theirs:
        comparison = Comparison(ours, theirs, large)
        comparison.reset()
        for batch in batches(dice, islice(filter(is_comparable, steps(dice, {STREAMS: 20, KEYS: 1})), 6000)):
            case = comparison.first_difference(batch)
            assert case is None, comparison.describe(case)


@pytest.mark.parametrize(
    "command",
    [
        "XREAD STREAMS a 0",
        "XREAD COUNT 1 BLOCK 5 STREAMS a streams 0 $",
        "XREADGROUP GROUP streams streams NOACK STREAMS a b c > > >",
        "XGROUP CREATE a group $",
        "XINFO CONSUMERS a group",
    ],
)
def test_keys_are_found_where_redis_finds_them(lone_node, redis_port, command):
    question = [b"COMMAND", b"GETKEYS", *command.encode().split()]
    with Wire(lone_node.redis_port, 2) as ours, Wire(redis_port, 2) as theirs:
        assert ours.call(question) == theirs.call(question)


def test_a_read_with_claim_takes_released_then_idle_then_new_entries(lone_node, redis_port):
    setup = [
        "DEL jobs",
        *(f"XADD jobs {number} n {number}" for number in range(1, 7)),
        "XGROUP CREATE jobs workers 0",
        "XREADGROUP GROUP workers ada COUNT 5 STREAMS jobs >",
        "XCLAIM jobs workers ada 0 1 IDLE 7200000",
        "XCLAIM jobs workers ada 0 2 IDLE 14400000",
        "XNACK jobs workers FAIL IDS 2 5 4",
    ]
    for port in (redis_port, lone_node.redis_port):
        with Wire(port, 3) as wire:
            wire.pipeline([command.encode().split() for command in setup])
            _, entries = wire.call(b"XREADGROUP GROUP workers bob CLAIM 3600000 STREAMS jobs >".split()).body
        delivered = [(entry.body[0].body, int(entry.body[3].body)) for entry in entries.body]
        assert delivered == [(b"5-0", 1), (b"4-0", 1), (b"2-0", 2), (b"1-0", 2), (b"6-0", 0)]


def fill(client, key):
    """Gives the stream more entries, and more pending ones, than one step of a copy takes."""
    with client.pipeline(transaction=False) as pipeline:
        for number in range(BACKLOG):
            pipeline.xadd(key, {"job": number, "payload": "x" * 40})
        ids = pipeline.execute()
    client.xgroup_create(key, "workers", 0)
    client.xgroup_create(key, "auditors", "$")
    client.xreadgroup("workers", "ada", {key: ">"}, count=BACKLOG // 2)
    client.xreadgroup("workers", "bob", {key: ">"}, count=100)
    client.xdel(key, ids[10])
    client.execute_command("XNACK", key, "workers", "FAIL", "IDS", 2, ids[30], ids[20])
    client.xgroup_create(key + b"empty", "workers", "$", mkstream=True)
    # The last id is ahead of every node's clock, as it is after a failover to a node whose clock is behind.
    client.xadd(key, {"job": "last"}, id="99999999999999-5")


def work(client, key, turn):
    """Leaves one more entry pending, and the stream as long as it was."""
    client.xadd(key, {"job": turn}, maxlen=BACKLOG, approximate=False)
    [(_, [(done, _), (left, _)])] = client.xreadgroup("workers", "carol", {key: ">"}, count=2)
    client.xack(key, "workers", done)
    client.xclaim(key, "workers", "bob", 0, [left])


def test_groups_survive_a_move_a_failover_a_restart_and_a_backup(own_cluster, lone_node, tmp_path):
    with own_cluster(2, "--max-memory=256mb", "--ack=sync", "--persistence=both", "--fsync=always") as cluster:
        first, second = cluster.nodes
        keys = [tag for node in cluster.nodes for tag in cluster.tags_led_by(node, 4)]
        turns = Counter()
        with connect(first) as client, ThreadPoolExecutor(1) as pool:
            for key in keys:
                fill(client, key)
            [newcomer] = cluster.add(1)
            cluster.start(newcomer)
            settling = pool.submit(cluster.await_settled)
            for turn in count():
                if settling.done() or turns[key := keys[turn % len(keys)]] == BACKLOG // 3:
                    break
                work(client, key, turn)
                turns[key] += 1
            settling.result()
            assert set(keys) & set(cluster.tags_led_by(newcomer, 1000)), "some of the streams have moved"
            for key in keys:
                assert client.xpending(key, "workers")["pending"] == BACKLOG // 2 + 100 + turns[key]
        assert cluster.report("check")["copies"]["differing"] == []
        expected = snapshot(first.redis_port)
        assert len(expected) == 2 * len(keys)

        cluster.kill(newcomer)
        cluster.await_settled()
        assert_same(snapshot(second.redis_port), expected)

        # The restart reads a snapshot, and then a log that has more changes.
        with connect(first) as client, connect(second) as other:
            assert [client.save(), other.save()] == [True, True]
            for key in keys:
                work(client, key, 0)
                turns[key] += 1
        expected = snapshot(first.redis_port)
        cluster.kill(first, second)
        cluster.start(*cluster.nodes)
        cluster.await_settled()
        assert_same(snapshot(first.redis_port), expected)

        assert cluster.report("backup", tmp_path / "backup")["copied"] == len(expected)
        with connect(lone_node) as client:
            client.flushall()
            restored = cluster.cachectl("restore", tmp_path / "backup", "--node", lone_node.address)
            assert restored.returncode == 0, restored
            assert_same(snapshot(lone_node.redis_port), expected)
            for key in keys:
                assert client.xadd(key, {"job": "next"}) == b"99999999999999-%d" % (6 + turns[key])


def test_a_read_that_is_over_the_reply_limit_delivers_nothing(own_cluster):
    with own_cluster(1, "--max-client-memory=8mb") as cluster, connect(cluster.nodes[0]) as client:
        for key, length in [("short", 1), ("long", 100)]:
            client.xgroup_create(key, "workers", 0, mkstream=True)
            for _ in range(length):
                client.xadd(key, {"payload": "x" * 100_000})
        reads = ["XRANGE long - +", "XREAD STREAMS long 0", "XINFO STREAM long FULL COUNT 0", "KEY.EXPORT long"]
        for read in [*reads, "XREADGROUP GROUP workers ada STREAMS long >"]:
            with pytest.raises(redis.ResponseError, match="over the limit"):
                client.execute_command(*read.split())
        assert [key for key, _ in client.xreadgroup("workers", "ada", {"short": ">", "long": ">"})] == [b"short"]
        assert client.xpending("long", "workers")["pending"] == 0
        assert len(client.xreadgroup("workers", "ada", {"long": ">"}, count=10)[0][1]) == 10


def test_consumers_can_empty_a_stream_that_has_filled_its_database(own_cluster):
    with (
        own_cluster(1, "--max-memory=32mb") as cluster,
        redis.Redis(HOST, cluster.nodes[0].redis_port, db=20, socket_timeout=PATIENCE_S) as client,
    ):
        client.xgroup_create("jobs", "workers", 0, mkstream=True)
        with pytest.raises(redis.OutOfMemoryError):
            all(client.xadd("jobs", {"payload": "x" * 10_000}) for _ in range(4000))
        while delivered := client.xreadgroup("workers", "ada", {"jobs": ">"}, count=100):
            client.xackdel("jobs", "workers", *(entry_id for entry_id, _ in delivered[0][1]))
        assert client.xlen("jobs") == 0
        assert client.xadd("jobs", {"payload": "x" * 10_000})


def test_cachectl_describes_a_stream(cluster):
    with connect(cluster.nodes[0]) as client:
        for number in range(3):
            client.xadd("events:1", {"number": number})
    inspected = cluster.report("inspect", "events:1")
    assert (inspected["type"], inspected["length"]) == ("stream", 3)
    assert b"stream" in cluster.cachectl("analyze").stdout
    refusal = cluster.cachectl("get", "events:1")
    assert (refusal.returncode, b"WRONGTYPE" in refusal.stderr) == (3, True)
