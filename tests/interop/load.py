"""SETs and INCRs from every stock client, with a ledger of what each was told."""

import contextlib
import threading
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass, field

import redis

from clients import Outcome, stock_clients
from servers import HOST, PATIENCE_S, Cluster, Node, wait_until

COUNTERS = 200
PAIRS_PER_ROUND = 10
# Ends a load that is never stopped.
MAX_ROUNDS = 200_000


@dataclass
class Tally:
    """A counter that only one client increments."""

    last_reply: int = 0
    attempts: int = 0


@dataclass
class Load:
    name: str
    rounds: int = 0
    # Consecutive rounds without an error, up to the last.
    streak: int = 0
    # Each key is set once, so that no later write can hide a loss.
    written: list[str] = field(default_factory=list)
    counters: dict[str, Tally] = field(default_factory=dict)
    failures: list[Outcome] = field(default_factory=list)
    stop: threading.Event = field(default_factory=threading.Event)
    # Each round holds this lock, so whoever else holds it finds every write in the ledger.
    round_lock: threading.Lock = field(default_factory=threading.Lock)
    done: Future = field(default_factory=Future)

    def run(self, call):
        try:
            while not self.stop.wait(0.002):
                assert self.rounds < MAX_ROUNDS, f"{self.name} was never stopped"
                with self.round_lock:
                    self.run_round(call)
            self.done.set_result(None)
        except Exception as error:
            self.done.set_exception(error)

    def run_round(self, call):
        commands = []
        for number in range(self.rounds * PAIRS_PER_ROUND, (self.rounds + 1) * PAIRS_PER_ROUND):
            key = f"{self.name}:value:{number}"
            commands += [("set", key, key), ("incr", f"{self.name}:counter:{number % COUNTERS}")]
        outcomes = call(commands)
        for (name, key, *_), outcome in zip(commands, outcomes, strict=True):
            self.record(name, key, outcome)
        self.streak = 0 if any(outcome.error for outcome in outcomes) else self.streak + 1
        self.rounds += 1

    def record(self, command, key, outcome: Outcome):
        if command == "incr":
            tally = self.counters.setdefault(key, Tally())
            tally.attempts += 1
        if outcome.error:
            self.failures.append(outcome)
        elif command == "incr":
            assert outcome.reply > tally.last_reply, f"{key} lost an increment: {outcome.reply} after {tally}"
            assert outcome.reply <= tally.attempts, f"{key} doubled an increment: {outcome.reply} after {tally}"
            tally.last_reply = outcome.reply
        else:
            assert outcome.reply in (True, "OK"), f"SET {key} gave {outcome.reply!r}"
            self.written.append(key)

    def await_progress(self):
        """Waits until every counter has been incremented again, with no error in between."""
        lap = COUNTERS // PAIRS_PER_ROUND
        goal = self.rounds + 1 + lap

        def has_progressed():
            if self.done.done():
                self.done.result()
            return self.rounds >= goal and self.streak >= lap

        wait_until(f"{self.name} makes progress", has_progressed)

    def audit(self, reader: redis.Redis):
        for start in range(0, len(self.written), 1000):
            keys = self.written[start : start + 1000]
            assert [key for key, value in zip(keys, reader.mget(keys), strict=True) if value != key] == []
        for (key, tally), value in zip(self.counters.items(), reader.mget(list(self.counters)), strict=True):
            assert tally.last_reply <= int(value or 0) <= tally.attempts, key

    def __str__(self):
        errors = dict(Counter(outcome.error for outcome in self.failures))
        return f"{self.name}: {self.rounds * PAIRS_PER_ROUND * 2} commands, {len(self.failures)} unknown {errors}"


class Loads(dict[str, Load]):
    def await_progress(self):
        for load in self.values():
            load.await_progress()

    @contextlib.contextmanager
    def paused(self):
        with contextlib.ExitStack() as held:
            for load in self.values():
                held.enter_context(load.round_lock)
            yield

    def audit(self, node: Node):
        """Checks all that the clients were told against what this node gives. They must be paused or stopped."""
        with redis.Redis(HOST, node.redis_port, socket_timeout=PATIENCE_S, decode_responses=True) as reader:
            for load in self.values():
                load.audit(reader)


@contextlib.contextmanager
def audited_load(cluster: Cluster, make_clients=stock_clients):
    """Runs every client. At the end, checks all that they were told against the data."""
    clients = make_clients(cluster.nodes)
    loads = Loads({name: Load(name) for name in clients})
    with contextlib.ExitStack() as connected:
        try:
            for name, load in loads.items():
                call = connected.enter_context(clients[name])
                threading.Thread(target=load.run, args=[call], daemon=True).start()
            loads.await_progress()
            yield loads
            loads.await_progress()
        finally:
            for load in loads.values():
                load.stop.set()
                print(load)
        for load in loads.values():
            load.done.result(PATIENCE_S)
    loads.audit(cluster.nodes[0])
