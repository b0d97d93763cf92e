"""The queue of equation search jobs, in the `jobs` table.

`due_at` is the time from which a worker may claim a job. It is the creation time for a queued job,
the end of the lease for a running job, and null for a finished job. `tries` counts the claims and
serves as a fencing token: a worker can update a job only while nobody else has claimed it since.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from store.db.database import Connection, Row, insert
from store.db.key_filters import within_unit
from store.db.tables import jobs

QUEUED, RUNNING, DONE, FAILED, CANCELLED = "queued", "running", "done", "failed", "cancelled"

_SUMMARY = sa.select(*(column for column in jobs.c if column.name not in ("request", "result")))


class Claim(NamedTuple):
    """A worker's right to run one job."""

    id: str
    tries: int
    request: dict[str, Any]


class Outcome(NamedTuple):
    """How a job ended: DONE with a result, or FAILED with an error."""

    status: str
    result: dict[str, Any] | None = None
    error: str | None = None


def add(connection: Connection, job_id: str, unit: str, request: dict[str, Any], now: int) -> None:
    job = {"id": job_id, "unit": unit, "request": request, "created_at": now, "due_at": now}
    insert(connection, jobs, [job | {"status": QUEUED, "progress": 0.0, "tries": 0}])


def count_unfinished(connection: Connection) -> int:
    return connection.scalar(sa.select(sa.func.count(jobs.c.due_at))) or 0


def find(connection: Connection, job_id: str, unit: str) -> Row | None:
    """The job with its result, if it lies within `unit`."""
    query = _SUMMARY.add_columns(jobs.c.result)
    query = query.where(jobs.c.id == job_id, within_unit(jobs.c.unit, unit))
    return connection.execute(query).first()


def list_newest(
    connection: Connection, unit: str, created_before: int | None, limit: int
) -> Sequence[Row]:
    """The jobs within `unit`, newest first, without their requests and results."""
    query = _SUMMARY.where(within_unit(jobs.c.unit, unit)).order_by(jobs.c.created_at.desc())
    if created_before is not None:
        query = query.where(jobs.c.created_at < created_before)
    return connection.execute(query.limit(limit)).all()


def cancel(connection: Connection, job_id: str, unit: str, now: int) -> None:
    """Cancel the job if it is unfinished and lies within `unit`."""
    unfinished = jobs.update().where(
        jobs.c.id == job_id, jobs.c.due_at.is_not(None), within_unit(jobs.c.unit, unit)
    )
    connection.execute(unfinished.values(status=CANCELLED, due_at=None, finished_at=now))


def next_due(connection: Connection, now: int) -> str | None:
    """The id of the oldest job that is queued, or whose lease has expired."""
    query = sa.select(jobs.c.id).where(jobs.c.due_at <= now).order_by(jobs.c.created_at)
    return connection.scalar(query.limit(1))


def claim(connection: Connection, job_id: str, now: int, lease_end: int) -> Claim | None:
    """Mark a due job as running. Return None if another worker claimed it first."""
    update = jobs.update().where(jobs.c.id == job_id, jobs.c.due_at <= now)
    update = update.values(status=RUNNING, progress=0.0, due_at=lease_end, tries=jobs.c.tries + 1)
    row = connection.execute(update.returning(jobs.c.id, jobs.c.tries, jobs.c.request)).first()
    return Claim(row.id, row.tries, row.request) if row else None


def renew_lease(connection: Connection, job: Claim, progress: float, lease_end: int) -> bool:
    """Return False if the job was cancelled, or another worker has claimed it."""
    return _update_claimed(connection, job, progress=progress, due_at=lease_end)


def finish(connection: Connection, job: Claim, progress: float, outcome: Outcome, now: int) -> None:
    _update_claimed(
        connection, job, progress=progress, due_at=None, finished_at=now, **outcome._asdict()
    )


def release(connection: Connection, job: Claim, now: int) -> None:
    """Put a running job back in the queue, without counting this try."""
    _update_claimed(connection, job, status=QUEUED, due_at=now, tries=job.tries - 1)


def _update_claimed(connection: Connection, job: Claim, **values: Any) -> bool:
    update = jobs.update().where(
        jobs.c.id == job.id, jobs.c.status == RUNNING, jobs.c.tries == job.tries
    )
    return bool(connection.execute(update.values(values)).rowcount)
