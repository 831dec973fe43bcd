"""Nodes on disks that have little room. Each disk is a tmpfs in a mount namespace of its own."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest
import redis

from servers import HOST, run, running, wait_until

FLAGS = ["--max-memory=16mb", "--persistence=log"]


@pytest.fixture
def small_disks(tmp_path):
    """Returns a function that gives a node a disk of 52 MiB as its data directory."""
    with contextlib.ExitStack() as holders:

        def prepare(node):
            mount_point = tmp_path / f"{node.name}.disk"
            mount_point.mkdir()
            script = 'mount -t tmpfs -o size=52m none "$0" && echo mounted && exec cat'
            command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, mount_point]
            holder = holders.enter_context(running(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            assert holder.stdout.readline() == b"mounted\n", "this test needs user namespaces"
            (tmp_path / node.name).symlink_to(f"/proc/{holder.pid}/root{mount_point}")

        yield prepare


def flood(node, count):
    load = ["-t", "set", "-r", 1_000_000, "-d", 1000, "-P", 16, "-c", 8, "-n", count, "-q"]
    done = run("redis-benchmark", "-h", HOST, "-p", node.redis_port, *load)
    assert done.returncode == 0, done


def free_bytes(directory):
    disk = os.statvfs(directory)
    return disk.f_bavail * disk.f_frsize


def crash_and_restart(cluster):
    cluster.kill(*cluster.nodes)
    cluster.start(*cluster.nodes)
    cluster.await_settled()


@pytest.mark.parametrize("size", [1, 3])
def test_the_log_never_fills_a_disk_of_three_times_the_memory(own_cluster, small_disks, size):
    with own_cluster(size, *FLAGS, prepare=small_disks) as cluster:
        flood(cluster.nodes[0], 300_000)
        client = redis.Redis(HOST, cluster.nodes[0].redis_port)
        assert client.info()["disk_errors"] == 0
        client.save()
        keys = client.dbsize()
        crash_and_restart(cluster)
        assert client.dbsize() > 0.95 * keys > 10_000


def test_a_flush_frees_a_disk_that_something_else_has_filled_and_the_keys_stay_gone(own_cluster, small_disks):
    with own_cluster(1, *FLAGS, prepare=small_disks) as cluster:
        [node] = cluster.nodes
        client, directory = redis.Redis(HOST, node.redis_port), cluster.data_dir(node)
        flood(node, 20_000)
        client.save()
        Path(directory / "other").write_bytes(bytes(free_bytes(directory) - (3 << 20)))
        flood(node, 20_000)
        wait_until("the disk has been full", lambda: client.info()["disk_errors"] > 0)

        client.flushall()
        wait_until("the disk works", lambda: not client.info()["disk_failure"] and free_bytes(directory) > 15 << 20)
        crash_and_restart(cluster)
        assert client.dbsize() == 0
