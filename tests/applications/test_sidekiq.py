"""Sidekiq, with its own worker program."""

import json

from programs import SIDEKIQ_WORKER, ruby
from servers import wait_until


def test_jobs_schedules_retries_and_the_dead_set(database, programs, journal):
    def stats():
        return json.loads(programs.run(ruby("client.rb", "stats"), database.producer_url))

    programs.start(SIDEKIQ_WORKER, database.worker_url)
    programs.run(ruby("client.rb", "push"), database.producer_url)
    journal.await_entries([*range(200), "scheduled"])
    wait_until("the failing job is dead", lambda: stats()["dead_size"] == 1)
    assert stats() == {"enqueued": 0, "scheduled_size": 0, "retry_size": 0, "dead_size": 1, "processes_size": 1}
    journal.await_exactly([*range(200), "scheduled", "failed", "failed"])
    # Sidekiq warns at its start if the server may evict its keys.
    assert "noeviction" not in programs.output()
