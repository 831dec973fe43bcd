"""Every command, call and route is refused without the right that it needs."""

import base64
import re
from http.client import HTTPConnection
from pathlib import Path

import grpc
import pytest
import redis

from servers import HOST, PATIENCE_S, run, settled_cluster, wait_until
from wire import Wire

ROOT = Path(__file__).parents[2]
PASSWORD, SECRET = "correct horse", "the cluster's own"
USERS = """
[admin]
password = "{hash}"
admin = true
[nobody]
password = "{hash}"
[reader]
password = "{hash}"
read = [""]
[writer]
password = "{hash}"
write = [""]
[app]
password = "{hash}"
read = ["shared:"]
write = ["app:"]
"""

BEFORE_LOGIN = {"auth", "hello", "quit", "reset"}
# These touch no key or channel, or pass over those that their caller has no right to.
ANY_USER_NAMES = """ping echo select readonly readwrite asking multi exec discard unwatch wait info time role
    lastsave keys scan randomkey invalidate.tag unsubscribe punsubscribe sunsubscribe
    config|get config|help object|help memory|help xgroup|help xinfo|help
    pubsub|channels pubsub|shardchannels pubsub|numpat pubsub|help script|load script|exists script|debug script|help
    command cluster client sentinel slowlog|help"""
ANY_USER = set(ANY_USER_NAMES.split())
ADMIN = {"save", "bgsave", "hot.keys", "key.import", "config|set", "script|flush", "script|kill", "monitor"}
ADMIN |= {"slowlog|get", "slowlog|len", "slowlog|reset", "client|list", "client|kill"}
PUBLISHES = {"publish", "spublish"}
# What these do to their keys is checked as they do it.
SCRIPTS = {"eval", "evalsha"}
# These have no key until a keyword has come.
ARGUMENTS = {b"xread": b"STREAMS 1 1", b"xreadgroup": b"GROUP 1 1 STREAMS 1 1"}


@pytest.fixture(scope="module")
def files(bin_dir, tmp_path_factory):
    directory = tmp_path_factory.mktemp("access")
    hashed = run(bin_dir / "ringcache", "hash-password", input=PASSWORD.encode()).stdout.decode().strip()
    (directory / "users").write_text(USERS.format(hash=hashed), encoding="utf-16", newline="\r\n")
    (directory / "secret").write_text(SECRET + "\n")
    (directory / "password").write_text(PASSWORD + "\n", encoding="utf-8-sig")
    return directory


@pytest.fixture(scope="module")
def guarded(bin_dir, files):
    flags = [f"--users-file={files / 'users'}", f"--cluster-secret-file={files / 'secret'}", "--log-level=trace"]
    with pytest.MonkeyPatch.context() as environment:
        environment.setenv("RINGCACHE_USER", "admin")
        environment.setenv("RINGCACHE_PASSWORD", PASSWORD)
        with settled_cluster(bin_dir, files, 3, *flags) as cluster:
            yield cluster
    for node in cluster.nodes:
        log = node.log.read_text()
        assert not any(secret in log for secret in [PASSWORD, SECRET, "pbkdf2", "Basic "])


def client(cluster, user, **options):
    port = cluster.nodes[0].redis_port
    return redis.Redis(HOST, port, username=user, password=PASSWORD, socket_timeout=PATIENCE_S, **options)


def basic(user, password=PASSWORD):
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


def table(cluster):
    """Each row's name, flags, and words that have the right number. "1" serves as a key and as a count of keys."""
    with Wire(cluster.nodes[0].redis_port, 2) as wire:
        wire.call([b"AUTH", b"admin", PASSWORD.encode()])
        for family in wire.call([b"COMMAND"]).body:
            for row in family.body[9].body or [family]:
                name, arity = row.body[0].body, int(row.body[1].body)
                words = name.split(b"|")
                count = arity if arity > 0 else max(-arity, 4)
                arguments = ARGUMENTS.get(name, b"1 " * (count - len(words))).split()
                yield name.decode(), set(row.body[2].leaves()), words + arguments


def refusal(port, user, words):
    with Wire(port, 2) as wire:
        if user:
            assert wire.call([b"AUTH", user.encode(), PASSWORD.encode()]).body == b"OK"
        reply = wire.call(words)
    return reply.body.split()[0].decode() if reply.is_error else None


def grpc_refusal(channel, user, words):
    request = b"".join(b"\x0a%c%s" % (len(word), word) for word in words)
    reply = channel.unary_unary("/ringcache.v1.Cache/Execute")(request, metadata=[("authorization", basic(user))])
    return "NOPERM" if b"NOPERM" in reply else None


def test_each_command_is_refused_without_its_right(guarded):
    node, rows = guarded.nodes[0], list(table(guarded))
    assert len(rows) > 280
    with grpc.insecure_channel(node.address) as channel:
        for name, flags, words in rows:
            lacking = (
                set()
                if {name, name.split("|")[0]} & (ANY_USER | BEFORE_LOGIN) and name not in ADMIN
                else {"nobody", "app"}
            )
            if name in ADMIN | PUBLISHES or (b"write" in flags and name not in SCRIPTS | ANY_USER):
                lacking |= {"reader", "writer"} if name in ADMIN else {"reader"}
            for port in [node.redis_port, node.redis_cluster_port]:
                assert name in BEFORE_LOGIN or refusal(port, None, words) == "NOAUTH", name
                assert {user: refusal(port, user, words) for user in lacking} == dict.fromkeys(lacking, "NOPERM"), name
            for user in lacking if "subscribe" not in name else []:
                assert grpc_refusal(channel, user, words) == "NOPERM", (name, user)


def test_the_steps_that_nodes_ask_of_each_other_are_refused_even_to_an_admin(guarded):
    sources = "".join(path.read_text() for path in (ROOT / "node/commands/src").rglob("*.rs"))
    steps = set(re.findall(r'"(ringcache\.[a-z.]+)"', sources))
    assert len(steps) > 8
    for step in steps:
        refusals = {refusal(guarded.nodes[0].redis_port, "admin", [step.encode()] + [b"1"] * n) for n in range(4)}
        assert refusals - {"ERR"} == {"NOPERM"}, step


def test_each_call_is_refused_without_its_right(guarded):
    calls = [
        (service, method)
        for path in (ROOT / "proto/ringcache/v1").glob("*.proto")
        for service, body in re.findall(r"^service (\w+) \{(.*?)^\}", path.read_text(), re.M | re.S)
        for method in re.findall(r"^ +rpc (\w+)", body, re.M)
    ]
    assert len(calls) > 24
    with grpc.insecure_channel(guarded.nodes[0].address) as channel:

        def code(path, authorization=None):
            metadata = [("authorization", authorization)] if authorization else []
            call = channel.stream_stream(path)(iter([b""]), metadata=metadata, timeout=PATIENCE_S)
            try:
                next(call)
            except grpc.RpcError as error:
                return error.code().name
            return "OK"

        for service, method in calls:
            path = f"/ringcache.v1.{service}/{method}"
            for wrong in [None, basic("admin", "wrong"), basic("stranger"), "Bearer wrong", "Node d3Jvbmc="]:
                assert code(path, wrong) == "UNAUTHENTICATED", path
            if service == "Relay" or method == "Identify":
                assert code(path, basic("admin")) == "PERMISSION_DENIED", path
            elif service in ("Admin", "Eviction"):
                assert code(path, basic("writer")) == "PERMISSION_DENIED", path
            elif method in ("Get", "Set", "Increment", "Expire", "Publish"):
                assert code(path, basic("app")) == "PERMISSION_DENIED", path
        assert code("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo") == "UNAUTHENTICATED"
        assert code("/grpc.health.v1.Health/Check") == "OK"


def test_only_the_probes_are_open_over_http(guarded):
    def status(path, **headers):
        connection = HTTPConnection(HOST, guarded.nodes[0].http_port, timeout=PATIENCE_S)
        connection.request("GET", path, headers=headers)
        with connection.getresponse() as response:
            connection.close()
            return response.status

    routes = set(re.findall(r'\.route\("([^"]+)"', (ROOT / "node/server/src/http/mod.rs").read_text())) | {
        "/",
        "/other",
    }
    assert {path for path in routes if status(path) != 401} == {"/healthz", "/readyz"}
    assert status("/other", authorization=basic("admin", "wrong")) == 401
    assert status("/other", authorization=basic("nobody")) == 404
    assert status("/metrics", authorization=basic("nobody")) == 200
    overview = "/api/overview?step_s=1&since_s=0"
    assert [status(overview, authorization=basic(user)) for user in ["writer", "admin"]] == [403, 200]


def test_rights_hold_wherever_a_command_runs(guarded, protocol):
    with client(guarded, "admin") as admin, client(guarded, "app", protocol=protocol) as app:
        admin.flushall()
        tags = [tag.decode() for tag in (b"{%d}" % number for number in range(12))]
        for tag in tags:
            for prefix in ["app:", "shared:", "secret:"]:
                admin.execute_command("SET", prefix + tag, prefix, "TAG", "tag")
            admin.rpush(f"app:list{tag}", tag)
        for tag in tags:
            own, shared, secret = (prefix + tag for prefix in ["app:", "shared:", "secret:"])
            assert app.eval("return redis.call('GET', ARGV[1])", 1, own, shared) == b"shared:"
            assert app.copy(shared, own, replace=True)
            assert app.pipeline().get(shared).set(own, "new").execute() == [b"shared:", True]
            for forbidden in [
                ["EVAL", "return redis.call('GET', ARGV[1])", 1, own, secret],
                ["EVAL", "return redis.call('DEL', KEYS[1])", 1, shared],
                ["EVAL", "return redis.call('PUBLISH', ARGV[1], '')", 1, own, shared],
                ["SORT", f"app:list{tag}", "BY", "nosort", "GET", "secret:*"],
                ["SORT", f"app:list{tag}", "ALPHA", "STORE", shared],
                ["MGET", own, secret],
                ["RENAME", own, shared],
                ["COPY", own, shared],
                ["SUNIONSTORE", own, secret],
                ["BLPOP", secret, 1],
            ]:
                with pytest.raises(redis.ResponseError, match="no permissions"):
                    app.execute_command(*forbidden)
                with pytest.raises(redis.ResponseError, match="no permissions"):
                    app.pipeline().execute_command(*forbidden).execute()
            replies = app.pipeline(transaction=False).get(own).get(secret).get(shared).execute(raise_on_error=False)
            assert [type(reply) for reply in replies] == [bytes, redis.exceptions.NoPermissionError, bytes]

        visible = set(admin.keys("app:*") + admin.keys("shared:*"))
        assert set(app.keys()) == set(app.scan_iter()) == visible
        assert {app.randomkey() for _ in range(30)} <= visible
        assert app.execute_command("INVALIDATE.TAG", "tag") == len(tags)
        assert admin.dbsize() == 3 * len(tags)


def test_subscriptions_and_invalidations_keep_to_the_prefixes(guarded):
    for command, is_allowed in [
        ("SUBSCRIBE shared:news __redis__:invalidate", True),
        ("SUBSCRIBE app:news __keyevent@0__:set", False),
        ("PSUBSCRIBE app:*", True),
        ("PSUBSCRIBE ap*", False),
        ("PSUBSCRIBE app[:x]*", False),
        ("PUBLISH shared:news text", False),
        ("CLIENT TRACKING ON BCAST PREFIX shared:a", True),
        ("CLIENT TRACKING ON BCAST", False),
        ("INVALIDATE.PREFIX app:a", True),
        ("INVALIDATE.PREFIX app", False),
    ]:
        refused = refusal(guarded.nodes[0].redis_port, "app", command.encode().split())
        assert refused == (None if is_allowed else "NOPERM"), command


def test_a_change_to_the_file_ends_the_connections_of_a_user_whose_rights_it_changes(guarded, files):
    port, text = guarded.nodes[0].redis_port, (files / "users").read_text(encoding="utf-16")
    with Wire(port, 2) as app, Wire(port, 2) as reader:
        app.pipeline([[b"AUTH", b"app", PASSWORD.encode()], [b"SUBSCRIBE", b"shared:news"]])
        reader.call([b"AUTH", b"reader", PASSWORD.encode()])
        (files / "users").write_text(text.replace('"shared:"', '"other:"'))
        assert app.input.read() == b""
        assert reader.call([b"PING"]).body == b"PONG"
    assert refusal(port, "app", [b"GET", b"shared:a"]) == "NOPERM"
    (files / "users").write_text(text, encoding="utf-16")
    for node in guarded.nodes:
        wait_until("the rights are back", lambda node=node: not refusal(node.redis_port, "app", [b"GET", b"shared:a"]))


def test_one_password_serves_every_kind_of_client(own_cluster, files, monkeypatch):
    monkeypatch.setenv("RINGCACHE_USER", "default")
    monkeypatch.setenv("RINGCACHE_PASSWORD_FILE", str(files / "password"))
    with own_cluster(3) as cluster:
        node, value = cluster.nodes[0], b"v" * 100_000
        for kind, port in [(redis.Redis, node.redis_port), (redis.RedisCluster, node.redis_cluster_port)]:
            for protocol in [2, 3]:
                with kind(HOST, port, password=PASSWORD, protocol=protocol) as own:
                    assert all(own.set(number, value) for number in range(10))
        with Wire(node.redis_port, 2) as wire:
            assert wire.pipeline([[b"AUTH", PASSWORD.encode()], [b"SET", b"key", value]])[1].body == b"OK"
            assert wire.pipeline([[b"RESET"], [b"GET", b"key"]])[1].body.startswith(b"NOAUTH")
            assert wire.call([b"AUTH", b"wrong"]).body.startswith(b"WRONGPASS")
            assert b"unauthenticated" in wire.call([b"SET", b"key", value]).body
        assert (
            cluster.report("bench", "--resp", f"{HOST}:{node.redis_port}", "--requests=100", "--keys=10")["errors"] == 0
        )

        monkeypatch.delenv("RINGCACHE_PASSWORD_FILE")
        monkeypatch.setenv("RINGCACHE_PASSWORD", "wrong")
        for command in [["status"], ["get", "key"], ["events"], ["policy"]]:
            done = cluster.cachectl(*command)
            assert (done.returncode, b"WRONGPASS" in done.stderr) == (3, True), done
