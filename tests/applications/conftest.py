"""Job queues and frameworks against three nodes. `tests/applications/run` installs them, and runs these tests."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import pytest

# pytest explains a failed assertion in a helper module only if it is told of that module before the first import.
pytest.register_assert_rewrite("databases", "journal", "programs")

from databases import FLAGS, Database, whole_database  # noqa: E402
from journal import Journal  # noqa: E402
from programs import Programs  # noqa: E402
from servers import HOST, Cluster, redis_server, settled_cluster  # noqa: E402

# Each test has a database to itself.
DATABASE_NUMBERS = itertools.count(20)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--bin-dir", type=Path, help="holds ringcache and cachectl")
    parser.addoption("--redis", action="store_true", help="runs against Redis 8.8, to check the tests themselves")


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if config.getoption("redis"):
        deselected = [item for item in items if item.get_closest_marker("ringcache_only")]
        config.hook.pytest_deselected(items=deselected)
        items[:] = [item for item in items if item not in deselected]


@pytest.fixture(scope="session")
def bin_dir(pytestconfig: pytest.Config) -> Path:
    directory = pytestconfig.getoption("bin_dir")
    assert directory, "give --bin-dir, or use tests/applications/run"
    return directory.resolve()


@pytest.fixture(scope="session")
def shared_cluster(bin_dir: Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    with settled_cluster(bin_dir, tmp_path_factory.mktemp("cluster"), 3, *FLAGS) as cluster:
        yield cluster


@pytest.fixture
def own_cluster(bin_dir: Path, tmp_path: Path) -> Iterator[Cluster]:
    """Gives three nodes that the test may harm."""
    with settled_cluster(bin_dir, tmp_path, 3, *FLAGS) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def redis_port(tmp_path_factory: pytest.TempPathFactory) -> Iterator[int]:
    with redis_server(tmp_path_factory.mktemp("redis"), "--databases", 256) as port:
        yield port


@pytest.fixture
def database(request: pytest.FixtureRequest) -> Database:
    """Gives an empty whole database, which nobody has set up."""
    number = next(DATABASE_NUMBERS)
    if request.config.getoption("redis"):
        url = f"redis://{HOST}:{request.getfixturevalue('redis_port')}/{number}"
        return Database(url, url, url)
    return whole_database(request.getfixturevalue("shared_cluster"), number)


@pytest.fixture
def journal(tmp_path: Path) -> Journal:
    return Journal(tmp_path / "journal")


@pytest.fixture
def programs(tmp_path: Path, journal: Journal) -> Iterator[Programs]:
    with contextlib.ExitStack() as processes:
        yield Programs(tmp_path, journal, processes)
