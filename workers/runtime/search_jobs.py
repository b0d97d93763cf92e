"""Running equation searches, one at a time a worker, each in a child process.

A running job holds a deadline that its worker keeps pushing back. If the worker dies the deadline
passes, and another starts the job again; the seed makes the result the same.
"""

import multiprocessing
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

import sqlalchemy as sa

from models.errors import Unsuitable
from models.forecast.options import SearchOptions
from store.clock import SECOND
from store.db.tables import jobs
from store.queue.search_jobs import DONE, FAILED, QUEUED, RUNNING
from store.services import Services
from workers.runtime import forecasting
from workers.runtime.child_setup import become_background_child

MAX_TRIES = 5


class _Running(NamedTuple):
    id: str
    tries: int
    process: BaseProcess
    news: Connection


def _search(request: dict[str, Any], news: Connection) -> None:
    become_background_child()
    order, options = (
        forecasting.ForecastInput(**request["order"]),
        SearchOptions(**request["options"]),
    )
    try:
        result = forecasting.search(order, options, lambda share: news.send({"progress": share}))
        news.send({"status": DONE, "progress": 1.0, "result": result})
    except Unsuitable as error:
        news.send({"status": FAILED, "error": str(error)})


class SearchJobRunner:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._running: _Running | None = None
        self._heard: dict[str, Any] = {}

    def poll(self) -> None:
        now = self._services.clock()
        due_at = now + round(self._services.config.lease * SECOND)
        if self._running:
            self._follow(self._running, now, due_at)
            return
        first = (
            sa.select(jobs.c.id).where(jobs.c.due_at <= now).order_by(jobs.c.created_at).limit(1)
        )
        with self._services.database.read() as connection:
            if not (id_ := connection.scalar(first)):
                return
        claim = jobs.update().where(jobs.c.id == id_, jobs.c.due_at <= now)
        with self._services.database.write() as connection:
            started = claim.values(
                status=RUNNING, progress=0.0, due_at=due_at, tries=jobs.c.tries + 1
            )
            row = connection.execute(started.returning(jobs)).first()
            if row and row.tries > MAX_TRIES:
                gave_up = {"status": FAILED, "error": f"it was interrupted {MAX_TRIES} times"}
                connection.execute(
                    jobs.update()
                    .where(jobs.c.id == id_)
                    .values(due_at=None, finished_at=now, **gave_up)
                )
                return
        if row:
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe(duplex=False)
            process = context.Process(target=_search, args=(row.request, theirs))
            process.start()
            theirs.close()
            self._running, self._heard = _Running(row.id, row.tries, process, ours), {}

    def _follow(self, job: _Running, now: int, due_at: int) -> None:
        try:
            while "status" not in self._heard and job.news.poll():
                self._heard |= job.news.recv()
        except EOFError:
            self._heard |= {
                "status": FAILED,
                "error": "the search crashed; the worker's log says why",
            }
        is_over = "status" in self._heard
        times = {"due_at": None, "finished_at": now} if is_over else {"due_at": due_at}
        if not self._update(job, self._heard | times) or is_over:
            self._end(job)

    def _update(self, job: _Running, values: dict[str, Any]) -> bool:
        """False if the job has been cancelled, or taken over."""
        mine = jobs.update().where(
            jobs.c.id == job.id, jobs.c.status == RUNNING, jobs.c.tries == job.tries
        )
        with self._services.database.write() as connection:
            return bool(connection.execute(mine.values(values)).rowcount)

    def _end(self, job: _Running) -> None:
        job.process.kill()
        job.process.join()
        job.news.close()
        self._running = None

    def stop(self) -> None:
        if job := self._running:
            self._end(job)
            self._update(
                job, {"status": QUEUED, "due_at": self._services.clock(), "tries": job.tries - 1}
            )
