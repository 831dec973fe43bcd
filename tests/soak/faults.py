"""The faults of the soak. Each ends by itself, except that a wrong clock stays wrong."""

import errno
import shutil
import signal
import time
from dataclasses import dataclass
from random import Random

import redis

from machines import Machines
from servers import HOST, PATIENCE_S, Cluster

BUSY_SCRIPT = """local function now() local time = redis.call('TIME') return time[1] * 1000 + time[2] / 1000 end
local stop = now() + ARGV[1] while now() < stop do end"""


@dataclass
class Faults:
    cluster: Cluster
    machines: Machines
    dice: Random

    def choose(self):
        """Returns a fault and a node for it. The first node is never emptied, so that its footprint can be followed."""
        emptying = [self.kill, self.wipe, self.restart, self.drain, self.fail_disk, self.damage_file, self.roll_back]
        others = [self.pause, self.fail_over, self.run_slow_commands, self.add_delay, self.set_clock, self.slow_disk]
        fault = self.dice.choice(emptying + others)
        return fault, self.dice.choice(self.cluster.nodes[1:] if fault in emptying else self.cluster.nodes)

    def kill(self, node):
        self.cluster.kill(node)
        time.sleep(3)
        self.cluster.start(node)

    def wipe(self, node):
        self.cluster.kill(node)
        shutil.rmtree(self.cluster.data_dir(node))
        self.cluster.start(node)

    def restart(self, node):
        self.cluster.stop(node)
        self.cluster.start(node)

    def pause(self, node):
        node.process.send_signal(signal.SIGSTOP)
        time.sleep(3)
        node.process.send_signal(signal.SIGCONT)

    def drain(self, node):
        self.cluster.report("node", "drain", node.name)
        self.cluster.report("node", "drain", node.name, "--cancel")

    def fail_over(self, node):
        self.cluster.report("failover", node.name)
        self.cluster.report("rebalance")

    def run_slow_commands(self, node):
        with redis.Redis(HOST, node.redis_port, socket_timeout=PATIENCE_S) as client:
            key = f"slow:{self.dice.random()}"
            pipeline = client.pipeline(transaction=False).rpush(key, *range(100_000)).ltrim(key, 5, 10)
            for duration_ms in [30] * 64 + [600] * 3:
                pipeline.eval(BUSY_SCRIPT, 1, key, duration_ms)
            pipeline.execute(raise_on_error=False)

    def add_delay(self, _):
        self.machines.round_trip_s.value = 0.06
        time.sleep(10)
        self.machines.round_trip_s.value = 0

    def set_clock(self, node):
        self.machines.set(node, "clock_offset_s", self.dice.choice([-20, 0, 20, 3600]))

    def slow_disk(self, node):
        self.machines.set(node, "sync_delay_ms", self.dice.choice([200, 3000]))
        time.sleep(6)
        self.machines.set(node, "sync_delay_ms", 0)

    def fail_disk(self, node):
        self.machines.set(node, "sync_errno", self.dice.choice([errno.EIO, errno.ENOSPC]))
        time.sleep(3)
        self.machines.set(node, "sync_errno", 0)

    def damage_file(self, node):
        self.cluster.kill(node)
        path = max((self.cluster.data_dir(node) / "keys").iterdir(), key=lambda path: path.stat().st_size)
        content = bytearray(path.read_bytes())
        content[self.dice.randrange(len(content))] ^= 0xFF
        path.write_bytes(content)
        self.cluster.start(node)

    def roll_back(self, node):
        directory, backup = self.cluster.data_dir(node), self.cluster.directory / "backup"
        self.cluster.stop(node)
        shutil.copytree(directory, backup)
        self.cluster.start(node)
        self.cluster.await_settled()
        self.cluster.kill(node)
        shutil.rmtree(directory)
        backup.rename(directory)
        self.cluster.start(node)
