"""A filled cluster whose nodes change their program, and keep their directories and ports."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from redis.backoff import NoBackoff
from redis.retry import Retry

from clients import redis_py_plain
from dataset import Dataset
from load import Loads, audited_load
from servers import Cluster, Node, wait_until

FLAGS = ["--max-memory=256mb", "--persistence=both"]

# This is `Cluster.stop` or `Cluster.kill`.
Halt = Callable[..., None]


def plain_clients(nodes: list[Node]) -> dict[str, AbstractContextManager]:
    """These clients never retry, because an increment that is sent again after a kill may count twice."""
    return {node.name: redis_py_plain(node, retry=Retry(NoBackoff(), 0)) for node in nodes}


@dataclass
class Upgrade:
    cluster: Cluster
    dataset: Dataset

    @property
    def nodes(self) -> list[Node]:
        return self.cluster.nodes

    def writing(self) -> AbstractContextManager[Loads]:
        """Writes through every node's plain port meanwhile, and keeps a ledger of what was acknowledged."""
        return audited_load(self.cluster, plain_clients)

    def leader(self) -> Node:
        name = wait_until("Raft has a leader", lambda: self.cluster.report("status")["leader"])
        return next(node for node in self.nodes if node.name == name)

    def restart(self, *nodes: Node, program: Path, halt: Halt = Cluster.stop) -> None:
        """Halts these nodes together, and starts them with the program in that directory."""
        halt(self.cluster, *nodes)
        self.start(*nodes, program=program)

    def start(self, *nodes: Node, program: Path) -> None:
        for node in nodes:
            node.bin_dir = program
        self.cluster.start(*nodes)
        self.cluster.await_settled()

    def check_with(self, loads: Loads) -> None:
        """Asserts that every node takes writes, and then gives the dataset and every write that was acknowledged."""
        loads.await_progress()
        with loads.paused():
            for node in self.cluster.running:
                loads.audit(node)
            self.check()

    def check(self) -> None:
        """Asserts that every running node gives the whole dataset."""
        for node in self.cluster.running:
            self.dataset.check(self.cluster, node)
            # A node that sets its files aside fetches its slots from the others, so no read would show that.
            assert not (self.cluster.data_dir(node) / "keys.damaged").exists(), node.log.read_text()

    def check_copies(self) -> None:
        """Asserts that followers hold what their primaries do. Reads show only the primaries' copies."""
        self.cluster.await_settled()
        copies = json.loads(self.cluster.cachectl("check", "--json").stdout)["copies"]
        assert (copies["lone_slots"], copies["busy_slots"], copies["unreachable"]) == (0, 0, [])
        # Followers hear of a renewed deadline only now and then, and the released `check` takes that for a difference.
        assert {each["slot"] for each in copies["differing"]} - self.dataset.renewed_slots() == set()
