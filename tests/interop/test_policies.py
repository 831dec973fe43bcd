"""`cachectl simulate`, `policy` and `record`."""

import csv
import json
import random
import re
from collections import OrderedDict
from statistics import mean
from subprocess import PIPE
from xml.etree import ElementTree

import pytest

from servers import PATIENCE_S, run, running, wait_until

EXACT = ["lru", "fifo", "belady"]
CLOSE = ["clock", "lfu", "slru", "2q", "arc", "lirs", "clock-pro", "s3-fifo"]
# A debug build takes minutes over longer ones. `--all-traces` runs them too.
MAX_QUICK_BYTES = 300_000


def pytest_generate_tests(metafunc):
    if "references" in metafunc.fixturenames:
        public = ["public"] if metafunc.config.getoption("traces") else []
        metafunc.parametrize("references", ["generated", *public], indirect=True)


def skewed(count, keys=20_000):
    return random.Random(1).choices(range(keys), weights=[(key + 1) ** -0.9 for key in range(keys)], k=count)


def lines(requests):
    return b"".join(b"%d\n" % key for key in requests)


def plain_hit_ratio(requests, capacity, policy):
    """The three policies that have one right answer, written for clarity."""
    cache, hits = OrderedDict(), 0
    upcoming, next_reads = {}, []
    for index, key in reversed(list(enumerate(requests))):
        next_reads.append(upcoming.get(key, len(requests)))
        upcoming[key] = index
    for key in requests:
        hits += key in cache
        if key not in cache and len(cache) == capacity:
            del cache[max(cache, key=cache.get) if policy == "belady" else next(iter(cache))]
        cache[key] = next_reads.pop()
        if policy == "lru":
            cache.move_to_end(key)
    return hits / len(requests)


@pytest.fixture
def references(request, tmp_path):
    """The hit ratios of some policies, by trace file and capacity."""
    if request.param == "generated":
        requests, path = skewed(20_000), tmp_path / "trace"
        path.write_bytes(lines(requests))
        return {(path, size): {it: plain_hit_ratio(requests, size, it) for it in EXACT} for size in (70, 400)}
    directory, found = request.config.getoption("traces"), {}
    with (directory / "reference.tsv").open() as table:
        for row in csv.DictReader(table, delimiter="\t"):
            path = directory / f"{row['trace']}.txt.gz"
            if request.config.getoption("all_traces") or path.stat().st_size < MAX_QUICK_BYTES:
                found.setdefault((path, int(row["capacity"])), {})[row["policy"].lower()] = float(row["hit_ratio"])
    return found


@pytest.fixture
def simulate(bin_dir):
    def simulate(trace, *args, code=0, **options):
        done = run(bin_dir / "cachectl", "simulate", trace, *args, **options)
        assert done.returncode == code, done.stderr
        return done.stderr if code else done.stdout

    return simulate


def ratios(output):
    return {row["policy"]: row["hit_ratio"] for row in json.loads(output)}


def test_policies_match_their_references_and_auto_keeps_up_with_the_best(simulate, references):
    autos, bests = [], []
    for (path, capacity), expected in references.items():
        policies = [policy for policy in EXACT + CLOSE if policy in expected]
        found = ratios(simulate(path, f"--capacity={capacity}", f"--policy=auto,{','.join(policies)}", "--json"))
        for policy in policies:
            assert found[policy] == pytest.approx(expected[policy], abs=5e-5 if policy in EXACT else 0.01), (
                path,
                policy,
            )
        assert found["auto"] > expected["lru"] - 0.01, path
        autos.append(found["auto"])
        bests.append(max(ratio for policy, ratio in expected.items() if policy != "belady"))
    print(f"over {len(autos)} pairs, auto has {mean(autos):.4f} and the best reference for each {mean(bests):.4f}")
    assert mean(autos) > mean(bests) - 0.005


def test_each_form_of_output_has_the_same_curve(simulate):
    def output(*flags):
        return simulate("-", "--capacity=900,100", "--policy=lru,ARC", *flags, input=lines(skewed(5000))).decode()

    rows = json.loads(output("--json"))
    assert [(row["policy"], row["capacity"]) for row in rows] == [
        (policy, capacity) for policy in ("lru", "arc", "belady") for capacity in (100, 900)
    ]
    from_csv = [float(row["hit_ratio"]) for row in csv.DictReader(output("--csv").splitlines())]
    assert from_csv == pytest.approx([row["hit_ratio"] for row in rows])
    percents = sorted(f"{row['hit_ratio']:.2%}" for row in rows)
    for text in (output(), " ".join(ElementTree.fromstring(output("--svg")).itertext())):
        assert sorted(re.findall(r"\d+\.\d\d%", text)) == percents


def test_a_size_counts_bytes_and_a_bare_number_entries(simulate):
    trace = b"key\tsize\n" + b"a\t600\nb\t600\n" * 5
    for capacity, expected in [("2", 0.8), ("1kb", 0.0), ("2kb", 0.8)]:
        assert ratios(simulate("-", "--capacity", capacity, "--policy=lru", "--json", input=trace))["lru"] == expected


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--capacity=0"], b"number of entries"),
        (["--capacity=10k"], b"number of entries"),
        (["--capacity=1,000"], b"number of entries"),
        (["--capacity=5,1mb"], b"every --capacity"),
        (["--capacity=5", "--policy=lur"], b"expected one of lru"),
        (["--capacity=5"], b"line 2: which of its 3 columns"),
    ],
)
def test_wrong_usage_names_its_cause(simulate, flags, cause):
    assert cause in simulate("-", *flags, code=2, input=b"\n1,a,2\n3,b,4\n")


def test_live_traffic_gives_standings_a_comparison_and_a_recording(own_cluster, simulate, tmp_path):
    # The loop is a third longer than what fits, so LRU hits nothing.
    loop, recording = lines(range(2600)), tmp_path / "recorded.csv"
    with own_cluster(2, "--max-memory=16mb") as cluster:
        replay = cluster.cachectl_command("replay", "-", "--value-size=8000")
        compare = cluster.cachectl_command("policy", "compare", "lru", "lirs", "--duration=1h", "--json")
        record = cluster.cachectl_command("record", recording, "--sample=25%", "--duration=1h")
        with running(compare, stdout=PIPE) as comparing, running(record, stdout=PIPE) as recorder:
            wait_until("the recording has begun", lambda: recording.exists() and recording.stat().st_size > 0)
            assert cluster.cachectl("record", "--duration=1ms").returncode == 3
            assert run(*replay, input=loop * 12).returncode == 0
            for process in (comparing, recorder):
                process.send_signal(2)
            assert json.loads(comparing.communicate(timeout=PATIENCE_S)[0])["winner"] == "lirs"
            assert recorder.wait(PATIENCE_S) == 0
        report = cluster.report("policy")

    standings = {row["policy"]: row["hit_ratio"] for row in report["standings"]}
    assert (report["setting"], sum(report["active"].values())) == ("auto", 2)
    assert standings["lru"] < 0.2 < 0.45 < min(standings["learned"], report["hit_ratio"])
    half, present, double, _ = (row["hit_ratio"] for row in report["by_memory"])
    assert max(half, present) < 0.8 < double
    assert recording.read_text().count("\n") == pytest.approx(2600 * 12 / 4, rel=0.2)
    assert "replay" not in recording.read_text()
    offline = ratios(simulate(recording, "--capacity=16mb", "--policy=lru,lirs", "--json"))
    assert offline["lru"] < 0.2 < 0.5 < offline["lirs"]
