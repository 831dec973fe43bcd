"""Usage: producer celery|rq COUNT

Enqueues numbered jobs one by one, and writes the number of each job that was accepted to the file named by ACCEPTED.
"""

import os
import sys
import traceback

from celery_tasks import record
from redis import Redis
from rq import Queue

queues = [Queue(name, connection=Redis.from_url(os.environ["REDIS_URL"])) for name in ["high", "low"]]
enqueue = {
    "celery": record.delay,
    "rq": lambda number: queues[number % 2].enqueue("recording.record", number),
}[sys.argv[1]]

with open(os.environ["ACCEPTED"], "a", buffering=1) as accepted:
    for number in range(int(sys.argv[2])):
        try:
            enqueue(number)
        except Exception:
            traceback.print_exc()
        else:
            print(number, file=accepted)
