"""Celery, with the cluster as its broker and as its store of results."""

from collections.abc import Iterator

import pytest
from celery import Celery, chord

from databases import Database, connect
from programs import CELERY_WORKER, kill
from servers import PATIENCE_S, wait_until

# Celery redelivers a job that has gone unacknowledged for this long.
VISIBILITY_TIMEOUT_S = 3600


@pytest.fixture
def app(database: Database) -> Iterator[Celery]:
    with Celery(broker=database.producer_url, backend=database.producer_url) as app:
        yield app


def test_jobs_run_once_and_give_results(app, database, programs, journal):
    programs.start(CELERY_WORKER, database.worker_url)
    programs.start([*CELERY_WORKER, "--hostname=second"], database.leader_url)
    results = [app.send_task("record", [number]) for number in range(200)]
    assert [result.get(PATIENCE_S) for result in results] == list(range(200))
    journal.await_exactly(range(200))


def test_chords_failures_retries_and_remote_control(app, database, programs):
    programs.start([*CELERY_WORKER, "--hostname=worker@test"], database.worker_url)
    parts = [app.signature("record", [number]) for number in range(20)]
    assert chord(parts, app.signature("total"), app=app).delay().get(PATIENCE_S) == sum(range(20))
    with pytest.raises(ZeroDivisionError):
        app.send_task("divide", [1, 0]).get(PATIENCE_S)
    assert app.send_task("succeed_at_third_try").get(PATIENCE_S) == 2
    assert app.control.ping(timeout=PATIENCE_S, limit=1) == [{"worker@test": {"ok": "pong"}}]


def test_a_killed_workers_unacknowledged_jobs_are_redelivered(app, database, programs, journal):
    # Both of the worker's processes are kept busy, so it holds the next jobs without acknowledging them.
    worker = programs.start(CELERY_WORKER, database.worker_url)
    for _ in range(2):
        app.send_task("hang")
    wait_until("both processes are busy", lambda: journal.entries() == ["waiting"] * 2)
    with connect(database.producer_url) as client:
        wait_until("the running jobs are acknowledged", lambda: client.hlen("unacked") == 0)
        results = [app.send_task("record", [number]) for number in range(5)]
        wait_until("the worker holds the jobs", lambda: client.hlen("unacked") == 5)
        kill(worker)
        assert client.llen("celery") == 0

        # The deliveries are backdated, so that the test needs neither another timeout nor an hour.
        for delivery in client.zrange("unacked_index", 0, -1):
            client.zincrby("unacked_index", -VISIBILITY_TIMEOUT_S, delivery)
        programs.start(CELERY_WORKER, database.worker_url)
        assert [result.get(PATIENCE_S) for result in results] == list(range(5))
        wait_until("every job is acknowledged", lambda: not client.exists("unacked", "unacked_index"))
    journal.await_exactly(["waiting", "waiting", *range(5)])
