"""redis-cli and redis-benchmark."""

import csv

import pytest

from servers import HOST, run

KEYS = [f"key:{index}" for index in range(40)]


def tool(program, port, *args, **options):
    done = run(program, "-h", HOST, "-p", port, *args, text=True, **options)
    assert done.returncode == 0, done
    return done.stdout.splitlines()


def test_cli_follows_redirects(cluster, protocol):
    script = "".join(f"SET {key} {key}\nGET {key}\n" for key in KEYS)
    flags = ["-c", "-3"] if protocol == 3 else ["-c"]
    lines = tool("redis-cli", cluster.nodes[0].redis_cluster_port, *flags, input=script)
    assert [line for line in lines if not line.startswith("->")] == [line for key in KEYS for line in ["OK", key]]
    redirected_to = {int(line.rsplit(":", 1)[1]) for line in lines if line.startswith("->")}
    assert redirected_to == {node.redis_cluster_port for node in cluster.nodes}


def test_cli_finds_every_slot_covered(cluster):
    done = run("redis-cli", "--cluster", "check", f"{HOST}:{cluster.nodes[0].redis_cluster_port}", text=True)
    assert done.returncode == 0, done
    assert "All nodes agree" in done.stdout
    assert "All 16384 slots covered" in done.stdout


def test_cli_pipes_inline_commands_and_scans(cluster):
    port = cluster.nodes[0].redis_port
    lines = tool("redis-cli", port, "--pipe", input="".join(f'SET {key} "a b"\r\n' for key in KEYS))
    assert lines[-1] == f"errors: 0, replies: {len(KEYS)}"
    assert sorted(tool("redis-cli", port, "--scan")) == sorted(KEYS)
    assert tool("redis-cli", port, "GET", KEYS[0]) == ["a b"]


@pytest.mark.parametrize("pipeline", [1, 16])
@pytest.mark.parametrize("port", ["redis_port", "redis_cluster_port"])
def test_benchmark_loads_every_node(cluster, port, pipeline):
    flags = ["--cluster"] if port == "redis_cluster_port" else []
    load = ["-t", "ping,set,get,incr,mset", "-n", 4000, "-r", 1000, "-P", pipeline, "--csv"]
    lines = tool("redis-benchmark", getattr(cluster.nodes[0], port), *flags, *load)
    tests = [row["test"] for row in csv.DictReader(line for line in lines if line.startswith('"'))]
    assert tests == ["PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "MSET (10 keys)"]
    assert all(node["stats"]["keys"] > 0 for node in cluster.report("status")["nodes"])
