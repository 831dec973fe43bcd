"""The same random commands, bad ones included, get the same bytes from ringcache as from Redis 8.8.

tolerated.py has the exceptions. `--seeds N` tries more sequences, and `--keep-going` goes on past a difference. A
failure lists the commands that led up to it.
"""

import time
from itertools import islice

import pytest

from comparison import Comparison, batches
from random_commands import SHARED, steps
from random_commands.dice import KEY_NAMES, Dice
from servers import settled_cluster
from tolerated import is_comparable
from wire import Wire


@pytest.fixture
def compare(redis_port, protocol, large, seed, pytestconfig):
    def compare(
        port, *, salt, step_count, tags=(b"",), is_wanted=lambda step: True, before_batch=lambda ringcache, batch: None
    ):
        dice = Dice(100 * seed + 10 * salt + protocol, large=large, tags=tags)
        differences = {}
        with Wire(port, protocol) as ringcache, Wire(redis_port, protocol) as redis:
            comparison = Comparison(ringcache, redis, large)
            comparison.reset()
            sequence = filter(is_wanted, filter(is_comparable, steps(dice, SHARED)))
            for batch in batches(dice, islice(sequence, step_count // (3 if large else 1))):
                before_batch(ringcache, batch)
                if case := comparison.first_difference(batch):
                    differences.setdefault((case.name, case.ours.head, case.theirs.head), comparison.describe(case))
                    if not pytestconfig.getoption("keep_going"):
                        break
                    comparison.reset()
        if differences:
            pytest.fail("\n\n".join(differences.values()), pytrace=False)

    return compare


def test_one_node_with_keys_of_any_slots(compare, lone_node):
    compare(lone_node.redis_port, salt=0, step_count=12_000)


def test_three_nodes_with_replies_that_are_forwarded(compare, cluster):
    tags = [tag for node in cluster.nodes for tag in cluster.tags_led_by(node, 1)]
    compare(cluster.nodes[0].redis_port, salt=1, step_count=6000, tags=tags)


@pytest.fixture(scope="module")
def cluster_with_whole_database(bin_dir, tmp_path_factory):
    with settled_cluster(bin_dir, tmp_path_factory.mktemp("whole"), 3) as cluster:
        # Both servers can then use the same number.
        cluster.report("db", "set", "0", "--placement", "whole", "--evict", "yes")
        yield cluster


def stays_in_its_database(step):
    words = {word.upper() for command in step for word in command}
    return not words & {b"SELECT", b"MOVE", b"DB", b"FLUSHALL"} and not any(b"SELECT" in word for word in words)


def test_a_whole_database_through_a_node_that_does_not_lead_it(compare, cluster_with_whole_database):
    (database,) = cluster_with_whole_database.report("db", "list")["databases"]
    node = next(node for node in cluster_with_whole_database.nodes if node.name != database["primary"])
    compare(node.redis_port, salt=3, step_count=4000, is_wanted=stays_in_its_database)


def add_elements_that_expire(ringcache, batch):
    """They are integers, which leave a set of integers in its order, and no other command names them."""
    usages = {
        "hash": [b"HSETEX %s PX 1 FIELDS 2 41001 x 41002 y"],
        "list": [b"LPUSHEX %s PX 1 ELEMENTS 2 a 1", b"RPUSHEX %s PX 1 ELEMENTS 2 b 2"],
        "set": [b"SADDEX %s PX 1 MEMBERS 2 -41001 41002"],
        "zset": [b"ZADDEX %s PX 1 MEMBERS 3 -inf 41001 1 41002 inf 41003"],
    }
    commands = [(usage % key).split() for kind in usages for usage in usages[kind] for key in KEY_NAMES[kind]]
    for reply in ringcache.pipeline(commands):
        assert reply.head == b":" or reply.body.startswith(b"WRONGTYPE"), reply
    time.sleep(0.003)
    # These two can tell when the elements are reclaimed, as they can in Redis.
    batch[:] = [command for command in batch if command[0].upper() not in (b"DBSIZE", b"WATCH")]


def test_expired_elements_are_invisible_to_every_command(compare, lone_node):
    compare(lone_node.redis_port, salt=2, step_count=1500, before_batch=add_elements_that_expire)
