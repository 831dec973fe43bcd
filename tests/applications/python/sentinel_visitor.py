"""redis-py behind Sentinel. It adds each visitor on its input to a set, and records its server's port and the set."""

import os
import sys
import time
from urllib.parse import urlsplit

import recording
import redis

url = urlsplit(os.environ["REDIS_URL"])
sentinel = redis.Sentinel([("127.0.0.1", int(port)) for port in os.environ["SENTINEL_PORTS"].split(",")])
client = sentinel.master_for(url.hostname, db=int(url.path[1:]), decode_responses=True)


def visit(visitor):
    client.sadd("visitors", visitor)
    visitors = sorted(client.smembers("visitors"))
    connection = client.connection_pool.get_connection()
    client.connection_pool.release(connection)
    recording.record(" ".join([str(connection.port), *visitors]))


for line in sys.stdin:
    while True:
        try:
            visit(line.strip())
            break
        except redis.ConnectionError:
            time.sleep(0.1)
