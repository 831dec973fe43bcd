"""`cachectl replay`, above all through a cluster that is evicting while one of its nodes is killed."""

import gzip
import json
import random
from itertools import islice
from subprocess import PIPE

import pytest

from servers import PATIENCE_S, running, wait_until

PUBLIC_TRACE = "orm-busy.txt.gz"
# Enough to need eviction. A debug build would take minutes over the whole trace.
PUBLIC_REQUESTS = 600_000


def pytest_generate_tests(metafunc):
    if "trace" in metafunc.fixturenames:
        public = [PUBLIC_TRACE] if metafunc.config.getoption("traces") else []
        metafunc.parametrize("trace", ["generated", *public], indirect=True)


@pytest.fixture
def trace(request):
    """A gzip file whose values are more than three nodes of 16 MiB can hold."""
    if request.param == PUBLIC_TRACE:
        with gzip.open(request.config.getoption("traces") / PUBLIC_TRACE) as lines:
            return gzip.compress(b"".join(islice(lines, PUBLIC_REQUESTS)), compresslevel=1)
    keys = range(1, 100_000)
    requests = random.Random(1).choices(keys, weights=[key**-0.9 for key in keys], k=150_000)
    return gzip.compress(b"".join(b"%d,%d\n" % (key, 100 + key * 7919 % 4000) for key in requests), compresslevel=1)


def replaying(cluster, *args):
    return running(cluster.cachectl_command("replay", "-", "--json", *args), stdin=PIPE, stdout=PIPE, stderr=PIPE)


def total(cluster, counter):
    return sum(node["stats"][counter] for node in cluster.report("status")["nodes"] if node["stats"])


def test_no_read_is_wrong_while_a_node_is_killed(own_cluster, trace):
    lines = gzip.decompress(trace).splitlines()
    with own_cluster(3, "--max-memory=16mb") as cluster, replaying(cluster) as replay:
        # The pipe holds little, so the kill comes with requests in flight and half of the trace to go.
        replay.stdin.write(trace[: len(trace) // 2])
        replay.stdin.flush()
        victim = cluster.nodes.pop(0)
        victim.process.kill()
        output, errors = replay.communicate(trace[len(trace) // 2 :], timeout=5 * PATIENCE_S)

        assert replay.returncode == 0, errors
        summary = json.loads(output)
        print(f"hit ratio {summary['hit_ratio']:.4f} at {summary['requests_per_second']:,.0f} a second: {summary}")
        assert summary["requests"] == len(lines)
        assert summary["wrong_values"] == 0
        # Each caller can lose what it had in flight, but a cluster that did not recover would fail far more.
        assert summary["failed_reads"] + summary["failed_fills"] + summary["unknown_fills"] < len(lines) / 100
        assert 0.4 < summary["hit_ratio"] < 1 - len(set(lines)) / len(lines)
        assert total(cluster, "evicted_keys") > 0
        states = {node["address"]: node["state"] for node in cluster.report("status")["nodes"]}
        assert states.pop(victim.address) == "down"
        assert list(states.values()) == ["up", "up"]


def test_it_gives_up_when_the_cluster_stays_away(own_cluster):
    with own_cluster(1) as cluster, replaying(cluster, "--timeout=200ms", "--patience=1s", "--callers=2") as replay:
        replay.stdin.write(b"first-of-many\n" * 64)
        replay.stdin.flush()
        wait_until("the replay has begun", lambda: total(cluster, "misses") > 0)
        cluster.nodes[0].process.kill()
        output, errors = replay.communicate(b"key\n" * 10_000, timeout=PATIENCE_S)
    assert replay.returncode == 3
    assert b"gave up" in errors
    assert json.loads(output)["failed_reads"] > 0


def test_each_key_misses_once_when_all_fit(cluster):
    requests = random.Random(1).choices(range(500), k=10_000)
    summary = cluster.report("replay", "-", input=b"".join(b"%d\n" % key for key in requests))
    assert (summary["misses"], summary["hits"]) == (len(set(requests)), len(requests) - len(set(requests)))


def test_other_sizes_and_other_keys_are_not_wrong_values(cluster):
    cluster.report("set", "a", "mine")
    assert cluster.report("replay", "-", input=b"a\nb,100\nb,200\n")["hits"] == 1
    assert cluster.report("replay", "-", "--value-size=50", input=b"a\nb\n")["hits"] == 2
    assert cluster.report("get", "a")["value"] == "mine"


def test_a_wrong_value_fails_the_run(cluster):
    cluster.report("replay", "-", "--prefix=p:", input=b"a\n")
    cluster.report("set", "p:b", "-", input=cluster.cachectl("get", "p:a").stdout)
    summary = cluster.report("replay", "-", "--prefix=p:", input=b"a\nb\n", code=1)
    assert (summary["hits"], summary["wrong_values"]) == (1, 1)


@pytest.mark.parametrize(("text", "cause"), [(b"a,1\n\nb,big\n", b"line 3"), (b"\n", b"no requests")])
def test_a_bad_trace_is_wrong_usage(cluster, text, cause):
    done = cluster.cachectl("replay", "-", input=text)
    assert (done.returncode, done.stdout) == (2, b"")
    assert cause in done.stderr
