"""Starts, restarts and stops the child processes of `algedonic serve`."""

import logging
import math
import multiprocessing
import os
import socket
import time
from collections.abc import Callable

from store.queue import shards
from store.services import Services
from workers.runtime import process

log = logging.getLogger(__name__)

SERIES_PER_WORKER = 2500
DEFAULT_MAX_WORKERS = 4
MIN_SECONDS_BETWEEN_STARTS = 2
STOP_TIMEOUT_SECONDS = 15


class ChildProcess:
    """A process that runs `target(*arguments)`. It starts at once, and can be restarted."""

    def __init__(self, name: str, target: Callable[..., None], *arguments: object) -> None:
        self._name, self._target, self._arguments = name, target, arguments
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.process = context.Process(target=self._target, args=self._arguments, name=self._name)
        self.process.start()
        self._started = time.monotonic()

    def has_died(self) -> bool:
        """Whether it needs a restart. This is delayed after a start, to slow a crash loop."""
        age = time.monotonic() - self._started
        return not self.process.is_alive() and age > MIN_SECONDS_BETWEEN_STARTS

    def restart(self) -> None:
        status = self.process.exitcode
        log.error("the %s stopped with status %s; starting it again", self._name, status)
        self._start()


def stop(children: list[ChildProcess]) -> None:
    """Send SIGTERM to every child, and kill those that do not exit in time."""
    for child in children:
        child.process.terminate()
    for child in children:
        child.process.join(STOP_TIMEOUT_SECONDS)
        child.process.kill()
        child.process.join()


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerProcesses:
    """The workers of `serve`.

    A worker can use only one core, and each one costs memory. So `serve` starts with one, and
    adds more as the number of series grows.
    """

    def __init__(self, services: Services) -> None:
        self._services = services
        self._max_workers = services.config.workers or min(_available_cores(), DEFAULT_MAX_WORKERS)
        self.children = [ChildProcess("worker", process.main, services.config)]

    def supervise(self, series_count: int) -> None:
        """Restart dead workers and free their shards. Add a worker if the series need one."""
        for child in filter(ChildProcess.has_died, self.children):
            name_prefix = f"{socket.gethostname()}-{child.process.pid}-"
            child.restart()
            with self._services.database.write() as connection:
                shards.end_leases_by_prefix(connection, name_prefix)
        if len(self.children) < min(self._max_workers, math.ceil(series_count / SERIES_PER_WORKER)):
            self.children.append(ChildProcess("worker", process.main, self._services.config))
            log.info("starting worker %d, for %d series", len(self.children), series_count)
