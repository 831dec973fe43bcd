"""Followers hold what their primaries do, deadlines included, whether they followed changes or copied a slot."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

from comparison import batches, replies
from random_commands import DATA, steps
from random_commands.dice import FAR_S, FLEETING_MS, Dice
from random_commands.element_ttls import ELEMENT_TTLS
from random_commands.scripts import SCRIPTS
from random_commands.words import Group, between, own_key
from snapshot import assert_same, snapshot
from wire import Wire

# With `sync`, whatever was acknowledged has reached the follower.
FLAGS = ["--max-memory=256mb", "--ack=sync"]
KINDS = {b"hash", b"list", b"set", b"zset"}


def test_a_successor_holds_the_same_data_and_deadlines(own_cluster, large, seed):
    with own_cluster(3, *FLAGS) as cluster:
        primary, survivor, _ = cluster.nodes
        dice = Dice(seed, large=large, tags=cluster.tags_led_by(primary, 6 if large else 16), fleeting=True)
        sequence = steps(dice, {**DATA, SCRIPTS: 2, ELEMENT_TTLS: 25})
        with Wire(primary.redis_port, 3) as wire:
            for batch in batches(dice, islice(sequence, 2000 if large else 6000)):
                replies(wire, batch)
        time.sleep(2 * FLEETING_MS / 1000)
        before = snapshot(primary.redis_port, ordered=not large)
        assert {held.kind for held in before.values() if any(each[-1] > 0 for each in held.elements)} == KINDS

        assert cluster.report("check")["copies"]["equal_slots"] > 16300
        cluster.kill(primary)
        cluster.await_settled()
        assert_same(snapshot(survivor.redis_port, ordered=not large), before)
        assert cluster.report("check", code=1)["copies"]["differing"] == []


NAMES = [b"%040d" % number for number in range(10_000)]
# None of these empties a collection, and each has the same effect on any server at any time.
CHANGES = Group(
    "HSET hash pairs ; RPUSH list names ; SADD set names ; ZADD zset pairs",
    {
        "HSET hash name name ; HDEL hash name ; HINCRBY hash 0 1 ; HPEXPIREAT hash deadline FIELDS 1 name": 1,
        "(LPUSH|RPUSH) list name ; (LPOP|RPOP) list ; LSET list place name": 1,
        "LPEXPIREAT list deadline INDEXES 2 place place": 0.5,
        "LINSERT list BEFORE name name ; LREM list 1 name ; LMOVE list list LEFT RIGHT": 0.2,
        "SADD set name ; SREM set name ; SPEXPIREAT set deadline MEMBERS 1 name": 1,
        "ZINCRBY zset place name ; ZREM zset name ; ZPEXPIREAT zset deadline MEMBERS 1 name ; ZPOPMIN zset": 1,
    },
    **{kind.decode(): own_key(kind) for kind in KINDS},
    name=lambda dice: dice.choice(NAMES),
    names=lambda dice: NAMES[::2],
    pairs=lambda dice: [word for name in NAMES[::2] for word in (name, name)],
    place=between(-1000, 1000),
    deadline=between(FAR_S * 1000, FAR_S * 1000 + 1_000_000),
)


def test_a_joining_node_copies_large_collections_while_they_change(own_cluster, lone_node, seed):
    """A node that takes the same commands, and copies nothing, shows what the cluster should hold."""
    with own_cluster(2, *FLAGS) as cluster:
        first, _ = cluster.nodes
        dice = Dice(seed, large=True, tags=[tag for node in cluster.nodes for tag in cluster.tags_led_by(node, 3)])
        with Wire(first.redis_port, 3) as wire, Wire(lone_node.redis_port, 3) as reference:

            def send(batch):
                assert wire.pipeline(batch) == reference.pipeline(batch)

            send([[b"FLUSHALL"]])
            for tag in dice.tags:
                dice.tag = tag
                send([make(dice) for make in CHANGES.filling])
            [newcomer] = cluster.add(1)
            cluster.start(newcomer)
            with ThreadPoolExecutor(1) as pool:
                settling = pool.submit(cluster.await_settled)
                while not settling.done():
                    dice.tag = dice.choice(dice.tags)
                    send([command for _ in range(5) for command in CHANGES.draw(dice)])
                settling.result()

        assert set(dice.tags) & set(cluster.tags_led_by(newcomer, 1000)), "some of the collections have moved"
        expected = snapshot(lone_node.redis_port)
        assert_same(snapshot(newcomer.redis_port), expected)
        cluster.kill(first)
        cluster.await_settled()
        assert_same(snapshot(newcomer.redis_port), expected)
