"""What scripts rely on: cachectl's exit codes, JSON and bytes."""

import base64
import json
import os
import pty
import re
import subprocess

import pytest

from servers import HOST, PATIENCE_S, free_ports, launched_cluster, run, wait_until

BINARY = bytes(range(256))


def assert_one_line(done, code, cause):
    assert done.returncode == code, done
    assert re.fullmatch(rb"cachectl: [^\x00-\x1f]+\n", done.stderr), done
    assert cause in done.stderr


def test_status(cluster):
    status = cluster.report("status")
    assert re.fullmatch("[0-9a-f]{16}", status["cluster_id"])
    assert sum(node["primary_slots"] for node in status["nodes"]) == 16384
    table = cluster.cachectl("status", text=True).stdout
    assert all(node.address in table for node in cluster.nodes)


def test_status_answers_before_the_node_has_joined(bin_dir, tmp_path):
    with launched_cluster(bin_dir, tmp_path, 1, absent_seeds=[f"{HOST}:{free_ports(1)[0]}"]) as lone:
        wait_until("the node answers", lambda: lone.cachectl("status").returncode == 0)
        status = lone.report("status")
        assert (status["nodes"], status["settled"], status["cluster_id"]) == ([], False, None)
        assert_one_line(lone.cachectl("get", "key", "--timeout=300ms"), 3, b"cachectl status")


@pytest.mark.parametrize("command", [["status"], ["get", "key"]], ids=" ".join)
def test_any_listed_node_will_do(bin_dir, cluster, command):
    cluster.report("set", "key", "value")
    absent = f"{HOST}:{free_ports(1)[0]}"
    assert_one_line(run(bin_dir / "cachectl", *command, "--node", absent), 3, absent.encode())
    environment = {"RINGCACHE_NODE": f"{absent},{cluster.nodes[0].address}"}
    assert run(bin_dir / "cachectl", *command, env=environment).returncode == 0


def test_exit_codes_follow_the_outcome(cluster):
    for line, code in [
        ("get key", 1),
        ("set key a --xx", 1),
        ("set key a --nx", 0),
        ("set key b --nx", 1),
        ("set key -1 --if-equal b", 1),
        ("set key -1 --if-equal a --ttl 1h", 0),
        ("get key --db 1", 1),
        ("get key", 0),
        ("exec INCRBY key -5", 0),
        ("exec INCRBY key -x", 3),
        ("exec GET other", 1),
        ("del other", 1),
        ("del key other", 0),
        ("set key", 2),
    ]:
        assert cluster.cachectl(*line.split()).returncode == code, line


def test_bytes_survive_pipes_and_json(cluster):
    key = os.fsdecode(b"\xff\n")
    cluster.report("set", key, "-", "--ttl=1h", input=BINARY)
    assert cluster.cachectl("get", key).stdout == BINARY
    entry = cluster.report("get", key)
    assert [base64.b64decode(entry[field]["base64"]) for field in ["key", "value"]] == [b"\xff\n", BINARY]
    assert 0 < entry["ttl_ms"] <= 3_600_000
    assert cluster.report("exec", "MGET", key, "missing") == {"result": [entry["value"], None]}


def test_controls_reach_neither_a_terminal_nor_an_error(cluster):
    cluster.report("set", "key", "\x1b[2J\u009b")
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as screen, open(terminal, "wb") as terminal:
        subprocess.run(cluster.cachectl_command("get", "key"), stdout=terminal, check=True, timeout=PATIENCE_S)
        assert screen.readline() == rb"\x1b[2J\u{9b}" + b"\r\n"
    assert_one_line(cluster.cachectl("get", "\x1b[2J\n"), 1, rb"\x1b[2J\n")
    assert_one_line(cluster.cachectl("exec", "\x1b[2J"), 3, b"refused: ERR unknown command")


@pytest.mark.parametrize("command", [["status"], ["status", "--json"], ["--help"]], ids=" ".join)
def test_a_closed_pipe_is_no_error(cluster, command):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        done = subprocess.run(cluster.cachectl_command(*command), stdout=closed, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("target", ["sdk", "plain port", "redis"])
def test_bench_sends_what_it_reports(cluster, redis_port, target):
    port = {"sdk": None, "plain port": cluster.nodes[0].redis_port, "redis": redis_port}[target]
    resp = [f"--resp={HOST}:{port}", "--pipeline=7"] if port else []
    report = cluster.report("bench", *resp, "--requests=5001", "--keys=300", "--callers=9", "--threads=2", "--db=2")
    assert (report["operations"], report["misses"], report["errors"]) == (5001, 0, 0)
    assert 0 < report["writes"] < report["hits"]
    assert 0 < report["latency_us"]["p50"] <= report["latency_us"]["p99"] <= report["latency_us"]["max"]
    assert run("redis-cli", "-p", port or cluster.nodes[0].redis_port, "-n", 2, "DBSIZE").stdout == b"300\n"


def test_bench_counts_errors(cluster):
    resp = f"--resp={HOST}:{cluster.nodes[0].redis_cluster_port}"
    done = cluster.cachectl("bench", resp, "--workload=set", "--requests=1000", "--callers=4", "--json")
    assert_one_line(done, 1, b"MOVED")
    report = json.loads(done.stdout)
    assert report["errors"] == 1000 - report["operations"] > 0
