"""Runs the applications' programs. Each finds its URL in REDIS_URL, and the journal's path in JOURNAL."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import PIPE

from clients import NODE_JS
from databases import Database
from journal import Journal
from servers import run, running

HERE = Path(__file__).parent

Command = list[str | Path]


def python(module: str, *arguments: object) -> Command:
    return [sys.executable, "-m", module, *map(str, arguments)]


def node_js(script: str, *arguments: object) -> Command:
    return [NODE_JS, HERE / "node_js" / script, *map(str, arguments)]


def php(script: str, *arguments: object) -> Command:
    return ["php", HERE / "php" / script, *map(str, arguments)]


def ruby(script: str, *arguments: object) -> Command:
    return ["ruby", HERE / "ruby" / script, *map(str, arguments)]


CELERY_WORKER = python("celery", "--app=celery_tasks", "worker", "--concurrency=2")
RQ_WORKER = python("rq.cli", "worker")
SIDEKIQ_WORKER: Command = ["sidekiq", "--require", HERE / "ruby/jobs.rb"]


def kill(process: subprocess.Popen) -> None:
    """Kills a program together with the processes that it has forked."""
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@dataclass
class Programs:
    directory: Path
    journal: Journal
    processes: contextlib.ExitStack
    log_numbers: Iterator[int] = field(default_factory=itertools.count)

    def environment(self, url: str, variables: dict[str, str]) -> dict[str, str]:
        own = {"JOURNAL": str(self.journal.path), "PYTHONPATH": str(HERE / "python")}
        return {**os.environ, **own, "REDIS_URL": url, "RQ_REDIS_URL": url, **variables}

    def run(self, command: Command, url: str, **variables: str) -> str:
        """Runs a program to its end, and gives what it printed."""
        done = run(*command, env=self.environment(url, variables), cwd=self.directory, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def run_node_js_tests(self, script: str, database: Database) -> None:
        urls = {"WORKER_URL": database.worker_url, "LEADER_URL": database.leader_url}
        self.run(node_js(script), database.producer_url, **urls)

    def output(self) -> str:
        """Gives what the started programs have printed."""
        return "".join(log.read_text() for log in sorted(self.directory.glob("program-*.log")))

    def start(self, command: Command, url: str, **variables: str) -> subprocess.Popen:
        """Starts a program that lasts until the test ends. Its output goes to a log in the test's directory."""
        log = self.processes.enter_context((self.directory / f"program-{next(self.log_numbers)}.log").open("wb"))
        options = {"env": self.environment(url, variables), "cwd": self.directory, "stdout": log, "stderr": log}
        process = self.processes.enter_context(running(command, stdin=PIPE, start_new_session=True, **options))
        self.processes.callback(kill, process)
        return process
