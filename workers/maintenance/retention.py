"""Deleting what is older than the retention period.

Age counts from when a thing was stored, not from its own time, so that imported history stays.
"""

import sqlalchemy as sa

from store.alerts import alerts, outbox, suppressed_changes
from store.clock import DAY
from store.db import tables as t
from store.services import Services
from workers.maintenance import idle_series

BATCH_SIZE = 2000
LOG_DAYS = 30  # for deliveries and jobs, unless retention is shorter
_I = t.incidents.c
_IS_EMPTY = (
    ~sa.exists().where(t.alerts.c.incident == sa.func.coalesce(_I.merged_into, _I.id)),
    ~sa.exists().where(t.reviews.c.incident == _I.id),
    ~sa.exists().where(t.told.c.incident_id == _I.id, t.told.c.status != alerts.RESOLVED),
)


def _drop_chunks(services: Services, before: int, after_id: int) -> int | None:
    """Look at the next chunks in order of writing; return where to go on, if anywhere."""
    c = t.chunks.c
    query = sa.select(c.id, c.written_at, c.last_time, t.checkpoints.c.last_time.label("saved"))
    query = query.outerjoin_from(t.chunks, t.checkpoints, t.checkpoints.c.series_id == c.series_id)
    with services.database.read() as connection:
        rows = connection.execute(
            query.where(c.id > after_id).order_by(c.id).limit(BATCH_SIZE)
        ).all()
    old = [row for row in rows if row.written_at < before]
    # Observations since a filter's checkpoint are its state, and stay until the next one.
    spare = [row.id for row in old if row.saved is not None and row.last_time <= row.saved]
    if spare:
        with services.database.write() as connection:
            dropped = t.chunks.delete().where(c.id.in_(spare)).returning(c.series_id, c.size)
            gone = [
                {"owner": id_, "gone": size} for id_, size in sorted(connection.execute(dropped))
            ]
            update = t.series.update().where(t.series.c.id == sa.bindparam("owner"))
            if gone:
                connection.execute(
                    update.values(compacted=t.series.c.compacted - sa.bindparam("gone")), gone
                )
    return old[-1].id if len(old) == BATCH_SIZE else None


def prune(services: Services) -> None:
    now, days = services.clock(), services.config.retention_days
    before, logs_before = now - round(days * DAY), now - round(min(days, LOG_DAYS) * DAY)
    idle_series.expire(services)
    after_id: int | None = 0
    while after_id is not None:
        after_id = _drop_chunks(services, before, after_id)
    for table, *is_old in (
        (
            t.alerts,
            t.alerts.c.status == alerts.RESOLVED,
            t.alerts.c.resolved_at < before,
            t.alerts.c.marked_at.is_(None),  # a mark of "not a fault" lasts until it is undone
        ),
        (
            t.deliveries,
            t.deliveries.c.status != outbox.PENDING,
            t.deliveries.c.created_at < logs_before,
        ),
        (t.incidents, *_IS_EMPTY),
        (
            t.untold,
            t.untold.c.written_at < now - round(min(days, suppressed_changes.RETENTION_DAYS) * DAY),
        ),
        (t.jobs, t.jobs.c.finished_at < before),
        (t.silences, t.silences.c.ends_at < logs_before),
        (t.tombstones, t.tombstones.c.at < now - LOG_DAYS * DAY),
        (t.workers, t.workers.c.seen_at < now - DAY),
    ):
        key = table.primary_key.columns
        some = sa.tuple_(*key).in_(sa.select(*key).where(*is_old).limit(BATCH_SIZE).correlate(None))
        deleted = BATCH_SIZE
        while deleted == BATCH_SIZE:
            with services.database.write() as connection:
                deleted = connection.execute(table.delete().where(some)).rowcount
