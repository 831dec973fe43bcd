"""Usage: producer celery|rq COUNT

Enqueues numbered jobs one by one, and writes the number of each job that was accepted to the file named by ACCEPTED.
"""

import os
import sys
import time
import traceback
from pathlib import Path

from celery_tasks import record
from redis import Redis
from rq import Queue

JOURNAL = Path(os.environ["JOURNAL"])
# The producer stays close to the slower workers, so that both are in the middle when a node is killed.
MOST_AHEAD = 500

queues = [Queue(name, connection=Redis.from_url(os.environ["REDIS_URL"])) for name in ["high", "low"]]
enqueue = {
    "celery": record.delay,
    "rq": lambda number: queues[number % 2].enqueue("recording.record", number),
}[sys.argv[1]]


def await_runs(count):
    while count > 0 and not (JOURNAL.exists() and JOURNAL.read_text().count("\n") >= count):
        time.sleep(0.01)


with open(os.environ["ACCEPTED"], "a", buffering=1) as accepted:
    for number in range(int(sys.argv[2])):
        if number % 100 == 0:
            await_runs(number - MOST_AHEAD)
        try:
            enqueue(number)
        except Exception:
            traceback.print_exc()
        else:
            print(number, file=accepted)
