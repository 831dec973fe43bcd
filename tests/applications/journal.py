"""The file in which jobs record that they ran. It is outside the cache, so it does not depend on what is tested."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from servers import PATIENCE_S


@dataclass
class Journal:
    path: Path

    def entries(self) -> list[str]:
        # What follows the last newline is still being written.
        return self.path.read_text().split("\n")[:-1] if self.path.exists() else []

    def await_entries(self, expected: Iterable[object]) -> None:
        """Waits for these entries, for as long as the journal keeps growing."""
        wanted = set(map(str, expected))
        size, deadline = 0, time.monotonic() + PATIENCE_S
        while missing := wanted.difference(entries := self.entries()):
            if len(set(entries)) > size:
                size, deadline = len(set(entries)), time.monotonic() + PATIENCE_S
            assert time.monotonic() < deadline, f"{len(missing)} entries never came, among them {sorted(missing)[:20]}"
            time.sleep(0.1)

    def await_exactly(self, expected: Iterable[object]) -> None:
        """Waits for these entries, in any order, and checks that there are no more."""
        entries = sorted(map(str, expected))
        self.await_entries(entries)
        assert sorted(self.entries()) == entries
