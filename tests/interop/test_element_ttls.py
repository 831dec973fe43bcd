"""TTLs on the elements of lists, sets and sorted sets, against a model, since Redis has none to compare with."""

import random
import time
from dataclasses import dataclass, replace

import pytest

from random_commands.dice import FAR_S
from snapshot import entry
from wire import Wire

NONE, MISSING = -1, -2
PAST_MS = 1000
DEADLINES_MS = [(FAR_S + seconds) * 1000 for seconds in range(4)]


@dataclass
class Element:
    name: int
    score: int = 0
    deadline: int = NONE


def allows(condition, old, new):
    """No deadline counts as an infinite one."""
    return {None: True, "NX": old == NONE, "XX": old != NONE, "GT": NONE != old < new, "LT": old == NONE or new < old}[
        condition
    ]


class Model:
    """Two keys of one type. Each public method changes both the model and the server, and checks the reply."""

    def __init__(self, wire, dice, names):
        self.wire, self.dice, self.names = wire, dice, names
        self.keys = {"{model}a": [], "{model}b": []}

    def expect(self, expected, *command):
        reply = self.wire.call([str(word).encode() for word in command])
        wanted = expected if isinstance(expected, list) else [expected]
        assert reply.leaves() == [str(word).encode() for word in wanted], command

    def drop(self, key, doomed):
        self.keys[key][:] = [each for each in self.keys[key] if not any(each is other for other in doomed)]

    def some_names(self):
        return self.dice.sample(range(self.names), self.dice.randint(1, 3))

    def find(self, key, name):
        return next((each for each in self.keys[key] if each.name == name), None)

    def chosen(self, key):
        """The words that name a few elements, and those elements, of which some may not exist."""
        names = self.some_names()
        return ["MEMBERS", len(names), *names], [self.find(key, name) for name in names]

    def do_expire(self, key, _):
        words, elements = self.chosen(key)
        deadline = self.dice.choice([PAST_MS, *DEADLINES_MS])
        condition = self.dice.choice([None, None, "NX", "XX", "GT", "LT"])
        allowed = [each for each in elements if each and allows(condition, each.deadline, deadline)]
        done = 2 if deadline == PAST_MS else 1
        codes = [done * allows(condition, each.deadline, deadline) if each else MISSING for each in elements]
        name, when = self.dice.choice([("PEXPIREAT", deadline), ("EXPIREAT", deadline // 1000)])
        self.expect(codes, self.letter + name, key, when, *filter(None, [condition]), *words)
        for each in allowed:
            each.deadline = deadline
        self.drop(key, allowed if deadline == PAST_MS else [])

    def do_lapse(self, key, _):
        words, elements = self.chosen(key)
        self.expect([1 if each else MISSING for each in elements], self.letter + "PEXPIRE", key, 1, *words)
        self.drop(key, elements)
        time.sleep(0.002)

    def do_persist(self, key, _):
        words, elements = self.chosen(key)
        codes = [MISSING if not each else NONE if each.deadline == NONE else 1 for each in elements]
        self.expect(codes, self.letter + "PERSIST", key, *words)
        for each in filter(None, elements):
            each.deadline = NONE

    def do_read_deadlines(self, key, _):
        words, elements = self.chosen(key)
        seconds = [MISSING if not each else max(NONE, each.deadline // 1000) for each in elements]
        self.expect(seconds, self.letter + "EXPIRETIME", key, *words)

    def do_copy(self, key, other):
        self.expect(int(bool(self.keys[key])), "COPY", key, other, "REPLACE")
        self.keys[other] = [replace(each) for each in self.keys[key]] or self.keys[other]

    def check(self, key):
        elements = self.in_order(self.keys[key])
        self.expect(len(elements), self.length, key)
        self.expect(int(bool(elements)), "EXISTS", key)
        assert entry(self.wire, key.encode(), ordered=False).elements == list(map(self.shown, elements))

    def shown(self, element):
        return b"%d" % element.name, element.deadline


class Sets(Model):
    letter, length = "S", "SCARD"

    def in_order(self, elements):
        return sorted(elements, key=self.shown)

    def put(self, key, name, **changes):
        """Returns whether the member is new."""
        old = self.find(key, name)
        self.drop(key, [old])
        self.keys[key].append(replace(old or Element(name), **changes))
        return old is None

    def do_add(self, key, _, names=None):
        names = names or self.some_names()
        self.expect(sum(self.put(key, name) for name in names), "SADD", key, *names)

    def do_add_with_ttl(self, key, _):
        names, deadline = self.some_names(), self.dice.choice(DEADLINES_MS)
        added = sum(self.put(key, name, deadline=deadline) for name in names)
        self.expect(added, "SADDEX", key, "PXAT", deadline, "MEMBERS", len(names), *names)

    def do_move(self, key, other):
        [name, *_] = self.some_names()
        if not self.find(other, name):
            moved = self.find(key, name)
            self.expect(int(bool(moved)), "SMOVE", key, other, name)
            self.drop(key, [moved])
            self.keys[other] += filter(None, [moved])

    def do_store(self, key, other):
        self.keys[other] = [replace(each, deadline=NONE) for each in self.keys[key]]
        self.expect(len(self.keys[key]), *self.union(other, key))

    def union(self, destination, source):
        return "SUNIONSTORE", destination, source


class SortedSets(Sets):
    letter, length = "Z", "ZCARD"

    def in_order(self, elements):
        return sorted(elements, key=lambda each: (each.score, str(each.name)))

    def shown(self, element):
        return b"%d" % element.name, b"%d" % element.score, element.deadline

    def scored(self, key, names, **changes):
        """How many of the members are new, and the words that add them."""
        scores = [self.dice.randrange(9) for _ in names]
        added = sum(self.put(key, name, score=score, **changes) for score, name in zip(scores, names, strict=True))
        return added, [word for pair in zip(scores, names, strict=True) for word in pair]

    def do_add(self, key, _, names=None):
        added, words = self.scored(key, names or self.some_names())
        self.expect(added, "ZADD", key, *words)

    def do_add_with_ttl(self, key, _):
        names, deadline = self.some_names(), self.dice.choice(DEADLINES_MS)
        added, words = self.scored(key, names, deadline=deadline)
        self.expect(added, "ZADDEX", key, "PXAT", deadline, "MEMBERS", len(names), *words)

    def do_move(self, key, _):
        if self.keys[key]:
            element = self.dice.choice(self.keys[key])
            element.score += 3
            self.expect(element.score, "ZINCRBY", key, 3, element.name)
            self.expect(self.in_order(self.keys[key]).index(element), "ZRANK", key, element.name)

    def union(self, destination, source):
        return "ZUNIONSTORE", destination, 1, source


class Lists(Model):
    letter, length = "L", "LLEN"

    def in_order(self, elements):
        return elements

    def chosen(self, key):
        elements = self.keys[key]
        places = self.dice.sample(range(len(elements) + 3), self.dice.randint(1, 3))
        found = [elements[place] if place < len(elements) else None for place in places]
        indexes = [
            place - len(elements) if each and self.dice.random() < 0.5 else place
            for place, each in zip(places, found, strict=True)
        ]
        return ["INDEXES", len(indexes), *indexes], found

    def do_add(self, key, _, names=None):
        names = names or self.some_names()
        self.keys[key] += map(Element, names)
        self.expect(len(self.keys[key]), "RPUSH", key, *names)

    def do_add_with_ttl(self, key, _):
        names, deadline = self.some_names(), self.dice.choice(DEADLINES_MS)
        self.keys[key][:0] = [Element(name, deadline=deadline) for name in reversed(names)]
        self.expect(len(self.keys[key]), "LPUSHEX", key, "PXAT", deadline, "ELEMENTS", len(names), *names)

    def do_move(self, key, other):
        if self.keys[key]:
            self.keys[other].append(self.keys[key].pop(0))
            self.expect(self.keys[other][-1].name, "LMOVE", key, other, "LEFT", "RIGHT")

    def do_replace(self, key, _):
        if self.keys[key]:
            index = self.dice.randrange(len(self.keys[key]))
            self.keys[key][index] = Element(index)
            self.expect("OK", "LSET", key, index, index)

    def do_insert(self, key, _):
        if names := [each.name for each in self.keys[key]]:
            pivot = self.dice.choice(names)
            self.keys[key].insert(names.index(pivot), Element(0))
            self.expect(len(names) + 1, "LINSERT", key, "BEFORE", pivot, 0)


@pytest.mark.parametrize("kind", [Lists, Sets, SortedSets])
def test_random_changes_match_the_model(cluster, kind, large, seed):
    dice = random.Random(seed)
    actions = sorted(name for name in dir(kind) if name.startswith("do_"))
    with Wire(cluster.nodes[seed % len(cluster.nodes)].redis_port, 2) as wire:
        model = kind(wire, dice, names=600 if large else 6)
        for key in model.keys:
            model.do_add(key, None, list(range(model.names)))
        for _ in range(120 if large else 400):
            keys = dice.sample(sorted(model.keys), 2)
            getattr(model, dice.choice(actions))(*keys)
            model.check(dice.choice(keys))
