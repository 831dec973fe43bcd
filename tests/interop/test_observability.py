"""What a node tells of itself to Redis clients, to Prometheus and in its events."""

import json
import re
import time
from urllib.request import urlopen

import pytest
import redis

from servers import HOST, PATIENCE_S, wait_until

SPIN = "local n = 0 for i = 1, 5000000 do n = n + i end return 1"


def connect(node, **options):
    return redis.Redis(HOST, node.redis_port, socket_timeout=PATIENCE_S, **options)


def metrics(*nodes):
    """Each series, summed over the nodes."""
    totals = {}
    for node in nodes:
        with urlopen(f"http://{HOST}:{node.http_port}/metrics", timeout=PATIENCE_S) as answer:
            for series, value in re.findall(r"^ringcache_(.+) (\S+)$", answer.read().decode(), re.M):
                totals[series] = totals.get(series, 0) + float(value)
    return totals


def test_metrics_count_what_clients_did(own_cluster):
    with own_cluster(3) as cluster, connect(cluster.nodes[0]) as client:
        keys = [f"key:{number}" for number in range(30_000)]
        client.mset(dict.fromkeys(keys[:20_000], "value"))
        client.mget(keys)
        before = metrics(cluster.nodes[0])
        client.blpop("nothing", 0.3)
        assert client.get(keys[0]) == b"value"
        plain = {
            name: value - before[name] for name, value in metrics(cluster.nodes[0]).items() if 'port="plain"' in name
        }
        assert plain['request_duration_seconds_count{port="plain"}'] == 1
        total = metrics(*cluster.nodes)
    assert (total["hits_total"], total['keys{role="primary"}']) == (20_001, 20_000)
    assert total["misses_total"] == pytest.approx(10_000, abs=5)
    assert total['distinct_keys{window="5m"}'] == pytest.approx(30_000, rel=0.05)
    assert total["reuse_distance_keys_count"] == pytest.approx(20_000, rel=0.3)
    assert (total["raft_is_leader"], total["raft_has_leader"], total["cluster_underreplicated_slots"]) == (1, 3, 0)


def test_monitor_shows_each_command_of_the_cluster_once_and_no_password(cluster, protocol):
    keys = [f"key {number}" for number in range(30)]
    with connect(cluster.nodes[0], protocol=protocol).monitor() as monitor, connect(cluster.nodes[1], db=2) as client:
        with pytest.raises(redis.RedisError):
            client.execute_command("AUTH", "hunter2")
        for key in keys:
            client.set(key, '"\r\n')
        client.pipeline().incr("{a}1").incr("{a}2").execute()
        client.eval("return redis.call('GET', KEYS[1])", 1, "from script")
        wanted = {f'SET {key} "\\r\\n' for key in keys} | {"INCRBY {a}1 1", "INCRBY {a}2 1", "GET from script"}
        seen = []
        while not wanted <= {it["command"] for it in seen}:
            seen.append(monitor.next_command())
    assert [it["db"] for it in seen if it["command"] in wanted] == [2] * len(wanted)
    assert [it["client_type"] for it in seen if it["command"] == "GET from script"] == ["lua"]
    assert "hunter2" not in str(seen)


def test_the_slow_log_covers_the_cluster_and_follows_its_settings(own_cluster):
    with (
        own_cluster(3, "--slowlog-threshold=5ms", "--script-timeout=1m") as cluster,
        connect(cluster.nodes[0]) as client,
    ):
        tags = [cluster.tags_led_by(node, 1)[0] for node in cluster.nodes]
        client.client_setname("spinner")
        client.slowlog_reset()
        for tag in tags:
            client.eval(SPIN, 1, tag, "x" * 200)
        client.blpop("nothing", 0.1)
        entries = [it for it in client.slowlog_get(-1) if it["command"].startswith((b"EVAL", b"BLPOP"))]
        assert sorted(it["command"] for it in entries) == sorted(
            b"EVAL %s 1 %s %s... (72 more bytes)" % (SPIN.encode(), tag, b"x" * 128) for tag in tags
        )
        assert all(it["duration"] >= 5000 for it in entries)
        assert b"spinner" in [it["client_name"] for it in entries]

        client.config_set("slowlog-log-slower-than", 0)
        assert client.config_get("slowlog-l*") == {"slowlog-log-slower-than": "0"}
        client.get(tags[0])
        assert b"GET " + tags[0] in [it["command"] for it in client.slowlog_get()]
        client.config_set("slowlog-log-slower-than", -1)
        wait_until("every node has stopped", lambda: client.slowlog_reset() and client.slowlog_len() == 0)


def test_clients_are_listed_and_closed(cluster):
    with connect(cluster.nodes[0]) as admin, connect(cluster.nodes[0], db=3, client_name="worker", retry=None) as other:
        own_id = other.client_id()
        [row] = admin.client_list(client_id=[own_id])
        assert (row["name"], row["db"], row["addr"]) == ("worker", "3", other.client_info()["addr"])
        assert row["lib-name"].startswith("redis-py")
        assert admin.client_kill_filter(_id=own_id) == 1
        assert admin.client_list(client_id=[own_id]) == []


def test_a_fall_of_the_hit_ratio_is_an_event_and_a_line_of_json(own_cluster):
    with own_cluster(1, "--log-format=json") as cluster, connect(cluster.nodes[0]) as client:
        keys = [f"key:{number}" for number in range(100)]
        client.mset(dict.fromkeys(keys, "value"))
        # A norm takes six windows of five seconds.
        norm_at = time.monotonic() + 37
        wait_until("there is a norm", lambda: client.mget(keys) and time.monotonic() > norm_at)
        client.flushall()
        wait_until("it is noticed", lambda: client.mget(keys) and b"hit-ratio" in cluster.cachectl("events").stdout)
        lines = [json.loads(line) for line in cluster.nodes[0].log.read_text().splitlines()]
    assert any(line["message"].endswith("of reads, down from 100%") and line["level"] == "WARN" for line in lines)
