"""What an operator deploys and looks at. `tests/operations/run` runs these."""

import contextlib
import os
import random
import threading
from pathlib import Path

import pytest
import redis

from servers import HOST, PATIENCE_S, settled_cluster

ROOT = Path(__file__).parents[2]


def pytest_addoption(parser):
    parser.addoption("--bin-dir", type=Path, default=ROOT / "target/debug", help="holds ringcache and cachectl")


@pytest.fixture(scope="session")
def bin_dir(pytestconfig):
    assert os.environ.get("RINGCACHE_TEST_SANDBOX"), "these change mounts and networks: use tests/operations/run"
    return pytestconfig.getoption("bin_dir").resolve()


def use_as_a_cache(port, stop):
    """Reads keys of skewed popularity, and fills those that it misses."""
    dice, value = random.Random(1), bytes(1000)
    with redis.Redis(HOST, port, socket_timeout=PATIENCE_S) as client:
        while not stop.is_set():
            keys = [f"product:{int(200_000 ** dice.random())}" for _ in range(38)] + ["cart:featured", "config:flags"]
            with contextlib.suppress(redis.ResponseError):
                reads, fills = client.pipeline(transaction=False), client.pipeline(transaction=False)
                for key in keys:
                    reads.get(key)
                for key, found in zip(keys, reads.execute(), strict=True):
                    if found is None:
                        fills.set(key, value, ex=dice.choice([5, 600, 600]))
                fills.execute()


@pytest.fixture
def loaded_cluster(bin_dir, tmp_path):
    """Three small nodes, under a load that goes through the first."""
    with settled_cluster(bin_dir, tmp_path, 3, "--max-memory=16mb", "--persistence=both") as cluster:
        stop = threading.Event()
        load = threading.Thread(target=use_as_a_cache, args=(cluster.nodes[0].redis_port, stop))
        load.start()
        yield cluster
        stop.set()
        load.join()
