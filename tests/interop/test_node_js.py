"""Runs each file of node_js/, which uses one library as its users do, against three nodes."""

import os
from pathlib import Path

import pytest

from clients import NODE_JS
from servers import HOST, run


@pytest.mark.parametrize("library", ["ioredis", "node-redis", "keyv", "redlock"])
def test_a_library_on_both_ports(cluster, library):
    urls = {
        "PLAIN_URL": cluster.nodes[0].redis_url,
        "CLUSTER_URL": f"redis://{HOST}:{cluster.nodes[1].redis_cluster_port}",
    }
    done = run(NODE_JS, Path(__file__).with_name("node_js") / f"{library}.js", env={**os.environ, **urls}, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
