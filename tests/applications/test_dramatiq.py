"""Dramatiq, whose one script builds the names of all its keys."""

import json

from programs import python


def test_messages_results_delays_and_retries(database, programs, journal):
    programs.start(python("dramatiq", "dramatiq_actors", "--processes=2"), database.worker_url)
    results = programs.run(python("dramatiq_actors"), database.producer_url)
    assert json.loads(results) == [*range(200), "delayed"]
    journal.await_exactly([*range(200), "delayed", "retried"])
