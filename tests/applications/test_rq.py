"""RQ, with its stock forking worker."""

from collections.abc import Iterator
from datetime import timedelta

import pytest
from redis import Redis
from rq import Queue, Retry, Worker

from databases import Database
from programs import RQ_WORKER
from servers import wait_until


@pytest.fixture
def connection(database: Database) -> Iterator[Redis]:
    with Redis.from_url(database.producer_url) as connection:
        yield connection


def test_no_job_of_two_queues_is_lost(connection, database, programs, journal):
    queues = [Queue(name, connection=connection) for name in ["high", "low"]]
    for url in [database.worker_url, database.leader_url]:
        programs.start([*RQ_WORKER, "high", "low"], url)
    wait_until("both workers listen", lambda: Worker.count(connection) == 2)

    jobs = [queues[number % 2].enqueue("recording.record", number) for number in range(1000)]
    journal.await_exactly(range(1000))
    wait_until("every job has finished", lambda: [queue.finished_job_registry.count for queue in queues] == [500, 500])
    assert [job.return_value() for job in jobs] == list(range(1000))


def test_dependencies_schedules_and_retries(connection, database, programs, journal):
    queue = Queue(connection=connection)
    first = queue.enqueue_in(timedelta(seconds=1), "recording.record", "first")
    queue.enqueue("recording.record", "second", depends_on=first)
    failing = queue.enqueue("operator.truediv", 1, 0, retry=Retry(max=2))
    programs.start([*RQ_WORKER, "--with-scheduler"], database.worker_url)

    journal.await_entries(["first", "second"])
    assert journal.entries() == ["first", "second"]
    wait_until("the failing job is given up", lambda: queue.failed_job_registry.get_job_ids() == [failing.id])
    failing.refresh()
    assert failing.retries_left == 0
    assert "ZeroDivisionError" in failing.latest_result().exc_string
