"""Mixed commands, locks and eviction on four nodes with `sync`, under a random fault every 20 s.

It fails on a wrong answer, or if the memory or the descriptors grow of the first node, which is never emptied.
"""

import argparse
import json
import random
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

from faults import Faults
from machines import RELAY_HOST, Machines
from servers import running, settled_cluster, wait_until
from workers import LockHolder, Worker

FAULT_INTERVAL_S = 20
FLAGS = ["--max-memory=64mb", "--ack=sync", "--persistence=both", "--fsync=always", f"--advertise={RELAY_HOST}"]
# The first quarter of a run fills the cache, and two later ones are compared.
MIN_MINUTES = 4


def footprint(node):
    """Resident MiB, and open descriptors."""
    process = Path(f"/proc/{node.process.pid}")
    [resident] = [line.split()[1] for line in (process / "status").read_text().splitlines() if line.startswith("VmRSS")]
    return int(resident) / 1024, len(list((process / "fd").iterdir()))


def is_whole(cluster):
    cluster.await_settled()
    return all(node["primary_slots"] > 0 for node in cluster.report("status")["nodes"])


def soak(cluster, machines, options):
    faults, stop, samples = Faults(cluster, machines, random.Random(options.seed)), threading.Event(), []
    workers = [Worker(f"worker-{number}", cluster.nodes, options.seed, stop) for number in range(4)]
    workers.append(LockHolder("locks", cluster.nodes, options.seed, stop))
    filler = ["bench", "--workload=set", "--callers=8", "--keys=10000000", "--value-size=2kb", "--duration=1day"]
    with running(cluster.cachectl_command(*filler), stdout=subprocess.DEVNULL) as filling:
        for worker in workers:
            worker.start()
        end = time.monotonic() + 60 * options.minutes
        while (began := time.monotonic()) < end:
            fault, node = faults.choose()
            fault(node)
            wait_until("every node has its share", lambda: is_whole(cluster))
            settled_s = time.monotonic() - began
            time.sleep(max(0, FAULT_INTERVAL_S - settled_s))
            samples.append(footprint(cluster.nodes[0]))
            print(f"{fault.__name__} {node.name}: {settled_s:.1f} s; {samples[-1][0]:.0f} MiB, {samples[-1][1]} open")
        assert filling.poll() is None, "the filler gave up"
    assert all(worker.is_alive() for worker in workers), "a worker crashed"
    stop.set()
    for worker in workers:
        worker.join()
    return workers, samples


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--bin-dir", type=Path, default=Path("target/release"))
    options = parser.parse_args()
    if options.minutes < MIN_MINUTES:
        parser.error(f"a run takes at least {MIN_MINUTES} minutes")
    with tempfile.TemporaryDirectory() as directory:
        machines = Machines(Path(directory))
        with settled_cluster(options.bin_dir, Path(directory), 4, *FLAGS, prepare=machines.prepare) as cluster:
            workers, samples = soak(cluster, machines, options)
            # The exit code of `check` is of no use here, since it also reports the wrong clocks.
            differing = json.loads(cluster.cachectl("check", "--json").stdout)["copies"]["differing"]
            evicted = cluster.report("status")["nodes"][0]["stats"]["evicted_keys"]

    succeeded, failed, found = (sum(getattr(it, name) for it in workers) for name in ["succeeded", "failed", "found"])
    wrong = [answer for worker in workers for answer in worker.wrong]
    share = succeeded / (succeeded + failed)
    print(f"{len(samples)} faults. {succeeded:,} requests succeeded and {failed:,} failed: {share:.4%}.")
    print(f"{found:,} found a value, and {len(wrong)} were wrong.", *wrong[:10], sep="\n")
    print(f"The first node evicted {evicted:,} keys.")
    quarter = len(samples) // 4
    early, late = (
        [statistics.median(it) for it in zip(*part, strict=True)]
        for part in [samples[quarter : 2 * quarter], samples[-quarter:]]
    )
    print(f"Second quarter to last: {early[0]:.1f} to {late[0]:.1f} MiB, {early[1]} to {late[1]} descriptors.")
    assert (wrong, differing) == ([], [])
    assert min(found, evicted) > 0
    assert late[0] <= 1.05 * early[0]
    assert late[1] <= early[1] + len(workers)


if __name__ == "__main__":
    main()
