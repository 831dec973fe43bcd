"""How a Python job tells the test that it ran."""

import os


def record(entry: object) -> object:
    with open(os.environ["JOURNAL"], "a") as journal:
        journal.write(f"{entry}\n")
    return entry
