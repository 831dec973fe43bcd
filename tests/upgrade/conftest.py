"""Upgrades from the last release to the present tree. `tests/upgrade/run` builds both, and runs these tests."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

# pytest explains a failed assertion in a helper module only if it is told of that module before the first import.
pytest.register_assert_rewrite("dataset", "load", "snapshot", "upgrade")

from dataset import Dataset  # noqa: E402
from servers import settled_cluster  # noqa: E402
from upgrade import FLAGS, Upgrade  # noqa: E402


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--released-bin-dir", type=Path, help="holds the last release's ringcache and cachectl")
    parser.addoption("--bin-dir", type=Path, help="holds the new ringcache and cachectl")


def programs(config: pytest.Config, option: str) -> Path:
    directory = config.getoption(option)
    assert directory, f"give {option}, or use tests/upgrade/run"
    for program in ["ringcache", "cachectl"]:
        assert (directory / program).is_file(), f"{option} is {directory}, which has no {program}"
    return directory.resolve()


@pytest.fixture(scope="session")
def released(pytestconfig: pytest.Config) -> Path:
    return programs(pytestconfig, "--released-bin-dir")


@pytest.fixture(scope="session")
def new(pytestconfig: pytest.Config) -> Path:
    return programs(pytestconfig, "--bin-dir")


@pytest.fixture
def start_cluster(released: Path, tmp_path: Path) -> Iterator[Callable[..., Upgrade]]:
    """Gives a function that starts three nodes with some further flags, and fills them with the dataset."""
    with contextlib.ExitStack() as running:

        def start(*flags: str, program: Path = released) -> Upgrade:
            cluster = running.enter_context(settled_cluster(program, tmp_path, 3, *FLAGS, *flags))
            return Upgrade(cluster, Dataset.written_to(cluster))

        yield start
