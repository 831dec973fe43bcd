"""Stock clients against real nodes. To run these alone:

.ci/install redis-server redis-tools && cargo build && target/venv/bin/pytest tests/interop
"""

import functools
from pathlib import Path

import pytest

from servers import redis_server, settled_cluster

ROOT = Path(__file__).parents[2]


def pytest_addoption(parser):
    parser.addoption("--bin-dir", type=Path, default=ROOT / "target/debug", help="holds ringcache and cachectl")
    parser.addoption("--traces", type=Path, help="holds public traces and reference.tsv, used beside generated ones")
    parser.addoption("--all-traces", action="store_true", help="simulates the long traces too")
    parser.addoption("--seeds", type=int, default=1, help="how many sequences each case of a random test tries")
    parser.addoption("--keep-going", action="store_true", help="lists every difference from Redis, not just the first")


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(metafunc.config.getoption("seeds")))


@pytest.fixture(scope="session")
def bin_dir(pytestconfig):
    directory = pytestconfig.getoption("bin_dir").resolve()
    for program in ["ringcache", "cachectl"]:
        assert (directory / program).is_file(), f"{directory} has no {program}: run `cargo build`, or give --bin-dir"
    return directory


@pytest.fixture(scope="session")
def shared_cluster(bin_dir, tmp_path_factory):
    with settled_cluster(bin_dir, tmp_path_factory.mktemp("cluster"), 3, "--max-memory=256mb") as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """Three nodes with no keys."""
    assert shared_cluster.report("exec", "FLUSHALL") == {"result": "OK"}
    return shared_cluster


@pytest.fixture(scope="session")
def lone_node(bin_dir, tmp_path_factory):
    """A cluster of one, in which a command may name keys of any slots."""
    with settled_cluster(bin_dir, tmp_path_factory.mktemp("lone"), 1, "--max-memory=256mb") as cluster:
        yield cluster.nodes[0]


@pytest.fixture
def own_cluster(bin_dir, tmp_path):
    """Starts a cluster that the test may harm, given its size and flags."""
    return functools.partial(settled_cluster, bin_dir, tmp_path)


@pytest.fixture(scope="session")
def redis_port(tmp_path_factory):
    with redis_server(tmp_path_factory.mktemp("redis")) as port:
        yield port


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def protocol(request):
    return request.param


@pytest.fixture(params=[False, True], ids=["small", "large"])
def large(request):
    """Whether collections outgrow the compact encodings."""
    return request.param
