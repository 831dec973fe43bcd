"""cachectl's tools for looking into a cluster, at a terminal and in scripts."""

import contextlib
import csv
import io
import json
import os
import pty
import select
import termios

import pytest
import redis

from servers import HOST, PATIENCE_S, run, running, wait_until

HOSTILE = b"=cmd()\x1b[2J\xff"


@pytest.fixture
def client(cluster):
    with redis.Redis(HOST, cluster.nodes[0].redis_port, socket_timeout=PATIENCE_S) as client:
        yield client


@contextlib.contextmanager
def terminal(command, **options):
    """Yields the process, and a function that types something and then waits for a text to appear."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (30, 120))

    def converse(typed, wanted):
        os.write(ours, typed)
        shown = b""
        while wanted not in shown:
            assert select.select([ours], [], [], PATIENCE_S)[0], shown
            shown += os.read(ours, 65536)
        return shown

    try:
        with running(command, stdin=theirs, stdout=theirs, stderr=theirs, start_new_session=True, **options) as process:
            yield process, converse
        assert termios.tcgetattr(theirs)[3] & termios.ECHO
    finally:
        os.close(ours)
        os.close(theirs)


def test_locate_inspect_and_scan(cluster, client):
    [tag] = cluster.tags_led_by(cluster.nodes[1], 1)
    key = tag.decode() + "list"
    located = cluster.report("locate", key)
    assert (located["slot"], located["primary"]["name"]) == (redis.crc.key_slot(tag), cluster.nodes[1].name)
    assert len(located["followers"]) == 1
    assert cluster.cachectl("inspect", key).returncode == 1

    client.pipeline().rpush(key, 1, 2, 3).expire(key, 100).execute()
    client.set(HOSTILE, 1)
    facts = cluster.report("inspect", key)
    assert (facts["type"], facts["length"], facts["bytes"]) == ("list", 3, client.memory_usage(key))
    assert 0 < facts["ttl_ms"] <= 100_000
    assert (cluster.report("scan", "*list"), cluster.report("scan", "--pattern=none")) == ([key], [])
    assert sorted(cluster.cachectl("scan").stdout.splitlines()) == [rb"=cmd()\x1b[2J\xff", key.encode()]
    assert len(cluster.report("scan", "--limit=1")) == 1


def test_analyze_finds_the_memory_without_counting_as_reads(cluster, client):
    client.mset({f"user:{number}:cart": "x" * 1000 for number in range(500)} | {HOSTILE: "x" * 50_000})
    for number in range(100):
        client.set(f"session:{number * 7919:x}00", "x", ex=7000)
    hits = client.info("stats")["keyspace_hits"]
    found = cluster.report("analyze")
    assert client.info("stats")["keyspace_hits"] == hits
    assert (found["keys"], found["patterns"][0]["name"], found["patterns"][0]["keys"]) == (601, "user:*:cart", 500)
    assert found["largest"][0]["bytes"] == client.memory_usage(HOSTILE)
    assert {it["name"]: it["keys"] for it in found["ttls"] if it["keys"]} == {"1 to 24 hours": 100, "none": 501}
    rows = list(csv.DictReader(io.StringIO(cluster.cachectl("analyze", "--csv", text=True).stdout)))
    assert next(row["name"] for row in rows if row["section"] == "largest") == r"'=cmd()\x1b[2J\xff"
    assert b"\x1b" not in cluster.cachectl("analyze").stdout


def test_warm_loads_values_or_copies_keys_and_writes_nothing_from_a_bad_file(cluster, client, redis_port, tmp_path):
    (bad := tmp_path / "bad.csv").write_text("a,1\nb,2,soon\n")
    done = cluster.cachectl("warm", bad)
    assert (done.returncode, b"line 2" in done.stderr, client.dbsize()) == (2, True, 0)

    (good := tmp_path / "export.txt").write_text('Key,Value,TTL\ncafé,"1,\n2",60\nb,2,\n', "utf-16", newline="\r\n")
    assert cluster.report("warm", good, "--ttl=1h")["copied"] == 2
    assert (client.get("café"), client.ttl("café") <= 60, client.ttl("b") > 3000) == (b"1,\r\n2", True, True)

    with redis.Redis(HOST, redis_port, db=9) as source:
        source.hset("wanted", "field", "value")
        source.set("unwanted", 1)
        tally = cluster.report("warm", "-", f"--from=redis://{HOST}:{redis_port}/9", input=b"wanted\r\nabsent\r\n")
        source.flushdb()
    assert (tally["copied"], client.hgetall("wanted"), client.exists("unwanted")) == (1, {b"field": b"value"}, 0)


def test_check_finds_a_copy_that_differs_and_a_node_that_is_down(own_cluster, monkeypatch):
    """Only a debug build can be made to lose deletions."""
    monkeypatch.setenv("RINGCACHE_SABOTAGE", "deletions")
    with own_cluster(3, "--heal-delay=1h") as cluster:
        cluster.report("set", "key", "value", "--ack=sync")
        assert cluster.report("check")["copies"]["equal_slots"] == 16384
        cluster.report("del", "key", "--ack=sync")
        [difference], place = cluster.report("check", code=1)["copies"]["differing"], cluster.report("locate", "key")
        assert (difference["slot"], difference["follower"]) == (place["slot"], place["followers"][0]["name"])
        for cancel in [[], ["--cancel"]]:
            cluster.report("node", "drain", difference["follower"], *cancel)
        assert cluster.report("check")["healthy"]

        cluster.kill(cluster.nodes[2])
        wait_until(
            "it is missed", lambda: b"node-2 is down.\n         Start it again" in cluster.cachectl("check").stdout
        )
        assert cluster.cachectl("check").returncode == 1


def test_top(cluster):
    assert [node["load"]["keys"] for node in cluster.report("top", "--interval=50ms")["nodes"]] == [0, 0, 0]
    with terminal(cluster.cachectl_command("top", "--interval=50ms")) as (top, converse):
        assert b"Healthy" in converse(b"", b"node-2")
        converse(b"q", b"\x1b[?1049l")
        assert top.wait(PATIENCE_S) == 0


def test_the_shell_completes_remembers_helps_and_asks(cluster, client, tmp_path):
    environment = {"CACHECTL_HISTORY": str(tmp_path / "history"), "TERM": "xterm"}
    with terminal(cluster.cachectl_command("shell"), env=environment) as (shell, converse):
        converse(b"", b"> ")
        for typed, wanted in [
            (b"hincrbyf\t", b"key field"),
            (b'h "a b" 1.5\r', b"\n1.5\r\n"),
            (b"\x1b[A\r", b"\n3\r\n"),
            (b"help getex\r", b"PERSIST"),
            (b"inspect h\r", b"Primary"),
            (b"auth hunter2\r", b"cachectl: "),
            (b"flushall\r", b"[y/N]"),
            (b"n\r", b"nothing was changed"),
        ]:
            shown = converse(typed, wanted)
            if typed.endswith(b"\r") and wanted != b"[y/N]" and b"> " not in shown.split(wanted)[-1]:
                converse(b"", b"> ")
        converse(b"quit\r", b"quit")
        assert shell.wait(PATIENCE_S) == 0
    history = (tmp_path / "history").read_text()
    assert (client.hget("h", "a b"), "inspect h" in history, "hunter2" in history) == (b"3", True, False)

    done = cluster.cachectl("shell", "--json", input=b"select 4\r\nset k v\nget k\nget absent\ncheck --db 1\ndel k")
    assert ([json.loads(line)["result"] for line in done.stdout.splitlines()], done.returncode) == (
        ["OK", "v", None],
        2,
    )


def test_bash_completes_commands(bin_dir):
    script = 'source <("$0" completions bash); COMP_WORDS=(cachectl ana); COMP_CWORD=1; _cachectl cachectl ana cachectl'
    assert run("bash", "-c", script + "; echo $COMPREPLY", bin_dir / "cachectl").stdout == b"analyze\n"
