"""The manifests, and a StatefulSet's life."""

import base64
import contextlib
import json
import shutil
import threading

import pytest
import redis
import yaml

from conftest import ROOT
from pods import MEMORY_LIMIT_BYTES, PASSWORD, StatefulSet
from servers import PATIENCE_S, run, wait_until

DATA = {f"key:{number}".encode(): b"%d" % number * 50 for number in range(20_000)}


@pytest.fixture(scope="module")
def rendered():
    return run("kubectl", "kustomize", ROOT / "deploy/kubernetes", text=True, check=True).stdout


@pytest.mark.parametrize("version", ["1.32", "1.36"])
def test_the_manifests_are_valid_and_a_misspelt_field_would_not_be(rendered, version, tmp_path):
    for text, is_valid in [(rendered, True), (rendered.replace("readOnlyRoot", "readonlyRoot"), False)]:
        (tmp_path / "all.yaml").write_text(text)
        done = run("kubernetes-validate", "--strict", "--kubernetes-version", version, tmp_path / "all.yaml", text=True)
        assert (done.returncode == 0 and done.stdout.count("passed for") == 5) == is_valid, done


@pytest.fixture
def pods(rendered, bin_dir, tmp_path):
    objects = {(it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all(rendered)}
    with contextlib.ExitStack() as cleanup:
        yield StatefulSet(objects, bin_dir, tmp_path, cleanup)


def connect(pods):
    return redis.Redis(pods.endpoint(), password=PASSWORD, socket_timeout=10, retry=None, single_connection_client=True)


def cachectl(pods, *args):
    done = run(
        pods.bin_dir / "cachectl",
        f"--node={pods.endpoint()}:7400",
        "--json",
        *args,
        env={"RINGCACHE_PASSWORD": PASSWORD},
    )
    return json.loads(done.stdout) if done.stdout else {}


@contextlib.contextmanager
def writing(pods, step, data):
    """Adds to `data` each write that is acknowledged meanwhile."""
    stop, failures, before = threading.Event(), [], len(data)

    def write():
        while not stop.is_set():
            try:
                with connect(pods) as client:
                    while not stop.wait(0.002):
                        key = f"{step}:{len(data)}".encode()
                        client.set(key, key)
                        data[key] = key
            except redis.RedisError as error:
                failures.append(error)

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield
    finally:
        stop.set()
        writer.join(PATIENCE_S)
    print(f"{step}: {len(data) - before} writes, and these failures: {failures}")
    assert len(data) > before
    # A client whose own pod stops has to connect again.
    assert all(isinstance(error, redis.ConnectionError) for error in failures)


def assert_whole(pods, data):
    def is_settled():
        status = cachectl(pods, "status")
        return status.get("settled") and sum(node["state"] == "up" for node in status["nodes"]) == len(pods.pods)

    wait_until("the cluster settles", is_settled)
    with connect(pods) as client:
        assert [key for key, value in zip(data, client.mget(list(data)), strict=True) if value != data[key]] == []
    wait_until("it is healthy", lambda: cachectl(pods, "check", "--quick")["healthy"])
    assert cachectl(pods, "check")["copies"]["equal_slots"] == 16384
    assert "slots-lost" not in json.dumps(cachectl(pods, "events"))


def test_a_stateful_set_lives_its_life_without_an_operator(pods):
    data = dict(DATA)
    pods.scale(pods.spec["replicas"])
    login = "Basic " + base64.b64encode(f"default:{PASSWORD}".encode()).decode()
    metrics = pods.get(pods.pods[0], "/metrics", authorization=login).splitlines()
    assert {"ringcache_threads 1", f"ringcache_memory_max_bytes {MEMORY_LIMIT_BYTES * 3 // 4}"} < set(metrics)
    with connect(pods) as client:
        client.mset(data)
    assert_whole(pods, data)

    for step, act in [
        ("up to seven", lambda: pods.scale(7)),
        ("down to three", lambda: pods.scale(3)),
        ("rolling", pods.roll),
    ]:
        with writing(pods, step, data):
            act()
        assert_whole(pods, data)

    pods.delete(0, gracefully=False)
    shutil.rmtree(pods.volume(0))
    pods.scale(3)
    assert_whole(pods, data)

    pods.delete(0, 1, 2)
    pods.scale(3)
    assert_whole(pods, data)

    with connect(pods) as client:
        client.save()
    pods.delete(0, 1, 2, gracefully=False)
    pods.scale(3)
    assert_whole(pods, data)

    with writing(pods, "up again", data):
        pods.scale(5)
    assert_whole(pods, data)
    lines = [json.loads(line) for log in pods.directory.glob("*.log") for line in log.read_text().splitlines()]
    assert {line["level"] for line in lines} <= {"INFO", "WARN"}
