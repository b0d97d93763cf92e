"""The child processes of `serve`."""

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

SERIES_PER_WORKER, DEFAULT_MAX_WORKERS = 2500, 4


class ChildProcess:
    def __init__(self, name: str, target: Callable[..., None], *arguments: object) -> None:
        self._name, self._target, self._arguments = name, target, arguments
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.process = context.Process(target=self._target, args=self._arguments, name=self._name)
        self.process.start()
        self._started = time.monotonic()

    def has_died(self) -> bool:
        return not self.process.is_alive() and time.monotonic() - self._started > 2

    def restart(self) -> None:
        status = self.process.exitcode
        log.error("the %s stopped with status %s; starting it again", self._name, status)
        self._start()


def stop(children: list[ChildProcess]) -> None:
    for child in children:
        child.process.terminate()
    for child in children:
        child.process.join(15)
        child.process.kill()
        child.process.join()


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerProcesses:
    """A worker can use one core, and costs memory. So there is one, until the series are many."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._max_workers = services.config.workers or min(_available_cores(), DEFAULT_MAX_WORKERS)
        self.children = [ChildProcess("worker", process.main, services.config)]

    def supervise(self, series_count: int) -> None:
        for child in filter(ChildProcess.has_died, self.children):
            gone = f"{socket.gethostname()}-{child.process.pid}-"
            child.restart()
            with self._services.database.write() as connection:
                shards.end_leases_by_prefix(connection, gone)
        if len(self.children) < min(self._max_workers, math.ceil(series_count / SERIES_PER_WORKER)):
            self.children.append(ChildProcess("worker", process.main, self._services.config))
            log.info("starting worker %d, for %d series", len(self.children), series_count)
