"""With `--ack sync`, every job that was accepted runs, although the database's leader is killed in the middle."""

import pytest

from databases import leader_of, make_durable, whole_database
from journal import Journal
from programs import CELERY_WORKER, RQ_WORKER, node_js, python
from servers import PATIENCE_S

DATABASE = 20
JOBS = 10_000
# A producer that sends one job at a time has few refused while the leader is replaced.
MOST_REFUSED = 10

PRODUCERS_AND_WORKERS = {
    "celery": (python("producer", "celery", JOBS), CELERY_WORKER),
    "rq": (python("producer", "rq", JOBS), [*RQ_WORKER, "high", "low"]),
    "bullmq": (node_js("bullmq-producer.js", JOBS), node_js("bullmq-worker.js")),
}


@pytest.mark.slow
@pytest.mark.ringcache_only
@pytest.mark.parametrize("library", PRODUCERS_AND_WORKERS)
def test_every_accepted_job_runs(own_cluster, programs, journal, tmp_path, library):
    make_durable(own_cluster, DATABASE)
    database = whole_database(own_cluster, DATABASE)
    leader = leader_of(own_cluster, DATABASE)
    producer_command, worker_command = PRODUCERS_AND_WORKERS[library]
    workers = [programs.start(worker_command, url) for url in [database.worker_url, database.producer_url]]

    accepted = Journal(tmp_path / "accepted")
    producer = programs.start(producer_command, database.producer_url, ACCEPTED=str(accepted.path))
    journal.await_entries(range(JOBS // 2))
    assert leader_of(own_cluster, DATABASE) is leader
    own_cluster.kill(leader)
    accepted_before, run_before = len(accepted.entries()), len(journal.entries())
    assert accepted_before < JOBS

    accepted.await_entries([JOBS - 1])
    assert producer.wait(PATIENCE_S) == 0
    journal.await_entries(accepted.entries())

    refused, runs = JOBS - len(accepted.entries()), journal.entries()
    print(f"The leader was killed when {accepted_before} jobs had been accepted and {run_before} had run.")
    print(f"Refused: {refused}. Run twice: {len(runs) - len(set(runs))}.")
    assert refused <= MOST_REFUSED
    assert [worker.poll() for worker in workers] == [None, None], "a worker has exited"
