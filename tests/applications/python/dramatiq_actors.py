"""Dramatiq's actors. Run as a program, this sends them messages, and prints the results that it waits for."""

import json
import os

import dramatiq
import recording
from dramatiq.brokers.redis import RedisBroker
from dramatiq.middleware import CurrentMessage
from dramatiq.results import Results
from dramatiq.results.backends import RedisBackend

RESULT_TIMEOUT_MS = 100_000

broker = RedisBroker(url=os.environ["REDIS_URL"])
broker.add_middleware(Results(backend=RedisBackend(url=os.environ["REDIS_URL"])))
broker.add_middleware(CurrentMessage())
dramatiq.set_broker(broker)


@dramatiq.actor(store_results=True)
def record(entry):
    return recording.record(entry)


@dramatiq.actor(queue_name="flaky", min_backoff=100)
def succeed_at_second_try():
    if not CurrentMessage.get_current_message().options.get("retries"):
        raise RuntimeError("the first try fails")
    recording.record("retried")


if __name__ == "__main__":
    succeed_at_second_try.send()
    messages = [record.send(number) for number in range(200)]
    messages.append(record.send_with_options(args=["delayed"], delay=500))
    print(json.dumps([message.get_result(block=True, timeout=RESULT_TIMEOUT_MS) for message in messages]))
    for queue in ["default", "flaky"]:
        broker.join(queue, timeout=RESULT_TIMEOUT_MS)
