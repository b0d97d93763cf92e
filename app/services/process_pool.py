"""A pool of low-priority processes for forecasts and backtests, so that they never delay ingest."""

import asyncio
import multiprocessing
from collections.abc import Callable
from typing import Any, TypeVar

import pebble

from store.errors import Refused, Unavailable
from workers.runtime.child_setup import become_background_child

T = TypeVar("T")
WAITING_PER_PROCESS = 8


class ProcessPool:
    """Runs functions in child processes, with a timeout and a limit on the number that wait."""

    def __init__(self, processes: int, timeout: float) -> None:
        context = multiprocessing.get_context("spawn")  # the processes start with the first task
        self._pool = pebble.ProcessPool(
            processes, initializer=become_background_child, context=context
        )
        self._timeout, self._free_slots = timeout, processes * WAITING_PER_PROCESS

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        if not self._free_slots:
            raise Unavailable("too many forecasts are waiting; try again soon")
        self._free_slots -= 1
        try:
            return await asyncio.wrap_future(
                self._pool.schedule(function, arguments, timeout=self._timeout)
            )
        except TimeoutError:
            raise Refused(
                f"the computation did not finish in {self._timeout:g} s; "
                "ask for less history or a smaller model"
            ) from None
        except pebble.ProcessExpired:
            raise Unavailable("the process that ran this request was stopped; try again") from None
        finally:
            self._free_slots += 1

    def close(self) -> None:
        self._pool.stop()
        self._pool.join(5)
