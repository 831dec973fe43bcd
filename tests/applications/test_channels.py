"""Django Channels, with both of channels_redis's layers."""

import json
import sys
from pathlib import Path

import pytest

from programs import HERE, python

BACKENDS = {"core": "channels_redis.core.RedisChannelLayer", "pubsub": "channels_redis.pubsub.RedisPubSubChannelLayer"}
# channels_redis blocks for 5 s, which is also redis-py 8's socket timeout. That pair fails against Redis too.
REDIS_PY_7 = Path(sys.prefix) / "redis-py-7"


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_member_of_a_group_gets_every_line_in_order(database, programs, backend):
    assert REDIS_PY_7.is_dir(), "run tests/applications/install"
    chat = python("channels_chat", BACKENDS[backend], database.producer_url, database.worker_url, database.leader_url)
    printed = programs.run(chat, database.producer_url, PYTHONPATH=f"{REDIS_PY_7}:{HERE / 'python'}")
    lines = [f"{turn}:{number}" for turn in range(6) for number in range(30)]
    assert json.loads(printed) == [lines[: 30 * turns] for turns in range(1, 7)]
