"""Prints BullMQ's jobs a second on Redis 8.8 and on three nodes, as medians of rounds that alternate between them."""

import argparse
import json
import os
import statistics
import tempfile
from pathlib import Path

from databases import FLAGS, connect, make_durable, whole_database
from programs import node_js
from servers import HOST, redis_server, run, settled_cluster

CONCURRENCIES = [1, 50]
ASYNC_DATABASE, SYNC_DATABASE = 20, 21

# A measurement holds the jobs a second that were "added" and "processed".
Measurement = dict[str, float]


def measure(url: str, jobs: int, concurrency: int) -> Measurement:
    done = run(*node_js("bullmq-benchmark.js", jobs, concurrency), env={**os.environ, "REDIS_URL": url}, text=True)
    assert done.returncode == 0, done.stderr
    with connect(url) as client:
        assert client.zcard("bull:benchmark:completed") == jobs
        client.flushdb()
    return json.loads(done.stdout)


def compare(urls: dict[str, str], jobs: int, concurrency: int, rounds: int) -> None:
    """Prints a row for each server. The first is the reference."""
    results = [{name: measure(url, jobs, concurrency) for name, url in urls.items()} for _ in range(rounds)]

    first = next(iter(urls))

    def cell(name: str, half: str) -> str:
        rate, reference = (statistics.median(result[each][half] for result in results) for each in [name, first])
        return f"{rate:,.0f} ({rate / reference:.2f})"

    for name in urls:
        print(f"| {name} | {concurrency} | {cell(name, 'added')} | {cell(name, 'processed')} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bin-dir", type=Path, required=True, help="holds ringcache and cachectl")
    parser.add_argument("--jobs", type=int, default=10_000, help="how many jobs each measurement adds and runs")
    parser.add_argument("--rounds", type=int, default=3, help="how often each server is measured")
    options = parser.parse_args()

    with (
        tempfile.TemporaryDirectory() as directory,
        redis_server(Path(directory), "--hz", 10) as redis_port,
        settled_cluster(options.bin_dir.resolve(), Path(directory), 3, *FLAGS) as cluster,
    ):
        make_durable(cluster, SYNC_DATABASE)
        urls = {"Redis 8.8, with no replica": f"redis://{HOST}:{redis_port}"}
        for ack, number in [("async", ASYNC_DATABASE), ("sync", SYNC_DATABASE)]:
            database = whole_database(cluster, number)
            urls[f"ringcache, {ack}, through the leading node"] = database.leader_url
            urls[f"ringcache, {ack}, through another node"] = database.worker_url

        print("| Server | Jobs at a time | Added a second (to Redis) | Processed a second (to Redis) |")
        print("|---|---|---|---|")
        for concurrency in CONCURRENCIES:
            compare(urls, options.jobs, concurrency, options.rounds)


if __name__ == "__main__":
    main()
