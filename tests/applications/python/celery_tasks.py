"""A Celery application, with one URL as its broker and as its store of results."""

import os
import signal

import recording
from celery import Celery

app = Celery(broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@app.task(name="record")
def record(entry):
    return recording.record(entry)


@app.task(name="total")
def total(numbers):
    return sum(numbers)


@app.task(name="divide")
def divide(dividend, divisor):
    return dividend / divisor


@app.task(name="succeed_at_third_try", bind=True)
def succeed_at_third_try(task):
    if task.request.retries < 2:
        raise task.retry(countdown=0.1)
    return task.request.retries


@app.task(name="hang")
def hang():
    recording.record("waiting")
    signal.pause()
