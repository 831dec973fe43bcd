"""Mixed commands and eviction on four nodes with `sync`, under a random fault every 20 s.

It fails on a wrong answer, or if the memory or the descriptors grow of the first node, which is never emptied.
"""

import argparse
import random
import shutil
import signal
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

from servers import running, settled_cluster
from workers import Worker

FAULT_INTERVAL_S = 20
FLAGS = ["--max-memory=64mb", "--ack=sync", "--persistence=both"]


def kill(cluster, node):
    cluster.kill(node)
    time.sleep(3)
    cluster.start(node)


def wipe(cluster, node):
    cluster.kill(node)
    shutil.rmtree(cluster.directory / node.name)
    cluster.start(node)


def restart(cluster, node):
    cluster.stop(node)
    cluster.start(node)


def pause(_, node):
    node.process.send_signal(signal.SIGSTOP)
    time.sleep(3)
    node.process.send_signal(signal.SIGCONT)


def drain(cluster, node):
    cluster.report("node", "drain", node.name)
    cluster.report("node", "drain", node.name, "--cancel")


def fail_over(cluster, node):
    cluster.report("failover", node.name)
    cluster.report("rebalance")


def footprint(node):
    """Resident MiB, and open descriptors."""
    process = Path(f"/proc/{node.process.pid}")
    [resident] = [line.split()[1] for line in (process / "status").read_text().splitlines() if line.startswith("VmRSS")]
    return int(resident) / 1024, len(list((process / "fd").iterdir()))


def soak(cluster, options):
    dice, stop, samples = random.Random(options.seed), threading.Event(), []
    workers = [Worker(f"worker-{number}", cluster.nodes, options.seed, stop) for number in range(4)]
    filler = ["bench", "--workload=set", "--callers=1", "--keys=10000000", "--value-size=2kb", "--duration=1day"]
    with running(cluster.cachectl_command(*filler), stdout=subprocess.DEVNULL) as filling:
        for worker in workers:
            worker.start()
        end = time.monotonic() + 60 * options.minutes
        while (began := time.monotonic()) < end:
            fault = dice.choice([kill, wipe, restart, pause, drain, fail_over])
            # A drain would empty the first node as a restart does, and its footprint would start over.
            node = dice.choice(cluster.nodes if fault in (pause, fail_over) else cluster.nodes[1:])
            fault(cluster, node)
            cluster.await_settled()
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
    with (
        tempfile.TemporaryDirectory() as directory,
        settled_cluster(options.bin_dir, Path(directory), 4, *FLAGS) as cluster,
    ):
        workers, samples = soak(cluster, options)
        differing = cluster.report("check")["copies"]["differing"]
        evicted = cluster.report("status")["nodes"][0]["stats"]["evicted_keys"]

    succeeded, failed, found = (sum(getattr(it, name) for it in workers) for name in ["succeeded", "failed", "found"])
    wrong = [answer for worker in workers for answer in worker.wrong]
    share = succeeded / (succeeded + failed)
    print(f"{len(samples)} faults. {succeeded:,} requests succeeded and {failed:,} failed: {share:.4%}.")
    print(f"{found:,} found a value, and {len(wrong)} were wrong.", *wrong[:10], sep="\n")
    print(f"The first node evicted {evicted:,} keys.")
    # The first quarter fills the cache.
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
