"""Runs equation search jobs. Each worker runs one job at a time, in a child process.

The worker keeps renewing the running job's lease. If the worker dies, the lease expires and
another worker starts the job from the beginning. The seed is stored, so the result is the same.
"""

import multiprocessing
from dataclasses import dataclass
from multiprocessing.connection import Connection as PipeEnd
from multiprocessing.process import BaseProcess
from typing import Any

from models.errors import Unsuitable
from models.forecast.options import SearchOptions
from store.clock import SECOND
from store.queue import search_jobs
from store.queue.search_jobs import DONE, FAILED, Claim, Outcome
from store.services import Services
from workers.runtime import forecasting
from workers.runtime.child_setup import become_background_child

MAX_TRIES = 5


def _run_search(request: dict[str, Any], pipe: PipeEnd) -> None:
    """Run in the child process. Send the progress as floats from 0 to 1, and then an Outcome."""
    become_background_child()
    data = forecasting.ForecastInput(**request["order"])
    options = SearchOptions(**request["options"])
    try:
        pipe.send(Outcome(DONE, result=forecasting.search(data, options, pipe.send)))
    except Unsuitable as error:
        pipe.send(Outcome(FAILED, error=str(error)))


@dataclass
class _RunningJob:
    claim: Claim
    process: BaseProcess
    pipe: PipeEnd
    progress: float = 0.0
    outcome: Outcome | None = None  # kept here, so that a failed database write can be retried

    def receive_messages(self) -> None:
        try:
            while self.outcome is None and self.pipe.poll():
                message = self.pipe.recv()
                if isinstance(message, Outcome):
                    self.outcome = message
                    self.progress = 1.0 if message.status == DONE else self.progress
                else:
                    self.progress = message
        except EOFError:
            self.outcome = Outcome(FAILED, error="the search crashed; the worker's log says why")


class SearchJobRunner:
    """Claims jobs and supervises their child processes. The worker calls `poll` regularly."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._running: _RunningJob | None = None

    def poll(self) -> None:
        """Store the progress of the running job, or start the next job if none is running."""
        now = self._services.clock()
        lease_end = now + round(self._services.config.lease * SECOND)
        if self._running:
            self._store_progress(self._running, now, lease_end)
        elif claim := self._claim_next(now, lease_end):
            self._start_process(claim)

    def stop(self) -> None:
        """Stop the running job and put it back in the queue for another worker."""
        if job := self._running:
            self._stop_process(job)
            with self._services.database.write() as connection:
                search_jobs.release(connection, job.claim, self._services.clock())

    def _claim_next(self, now: int, lease_end: int) -> Claim | None:
        # Read first, so that an idle worker never takes the write lock.
        with self._services.database.read() as connection:
            if not (job_id := search_jobs.next_due(connection, now)):
                return None
        with self._services.database.write() as connection:
            claim = search_jobs.claim(connection, job_id, now, lease_end)
            if claim and claim.tries > MAX_TRIES:
                outcome = Outcome(FAILED, error=f"the search was interrupted {MAX_TRIES} times")
                search_jobs.finish(connection, claim, 0.0, outcome, now)
                return None
        return claim

    def _store_progress(self, job: _RunningJob, now: int, lease_end: int) -> None:
        job.receive_messages()
        with self._services.database.write() as connection:
            if job.outcome:
                search_jobs.finish(connection, job.claim, job.progress, job.outcome, now)
            elif search_jobs.renew_lease(connection, job.claim, job.progress, lease_end):
                return
        self._stop_process(job)

    def _start_process(self, claim: Claim) -> None:
        context = multiprocessing.get_context("spawn")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_run_search, args=(claim.request, sender))
        process.start()
        sender.close()
        self._running = _RunningJob(claim, process, receiver)

    def _stop_process(self, job: _RunningJob) -> None:
        job.process.kill()
        job.process.join()
        job.pipe.close()
        self._running = None
