"""Deletes data that is older than the retention period.

Age counts from the time at which data was stored, not from its own timestamp. Imported history is
therefore kept for the full period.
"""

from store import retention as queries
from store.alerts import suppressed_changes
from store.clock import DAY
from store.db.database import Database
from store.services import Services
from workers.maintenance import idle_series

BATCH_SIZE = 2000
LOG_DAYS = 30  # how long tombstones are kept, and at most deliveries and ended silences


def prune(services: Services) -> None:
    """Delete everything that has expired."""
    now, retention_days = services.clock(), services.config.retention_days

    def cutoff(max_days: float = retention_days) -> int:
        return now - round(min(retention_days, max_days) * DAY)

    idle_series.expire(services)
    _delete_old_chunks(services.database, cutoff())
    cutoffs = queries.Cutoffs(
        alerts=cutoff(),
        deliveries=cutoff(LOG_DAYS),
        suppressed_changes=cutoff(suppressed_changes.RETENTION_DAYS),
        jobs=cutoff(),
        silences=cutoff(LOG_DAYS),
        tombstones=now - LOG_DAYS * DAY,
        workers=now - DAY,
    )
    queries.delete_old_rows(services.database, cutoffs, BATCH_SIZE)


def _delete_old_chunks(database: Database, cutoff: int) -> None:
    """Go through the chunks in the order of writing, until a batch has one that is not old."""
    after_id = 0
    while True:
        with database.read() as connection:
            chunks = queries.next_chunks(connection, after_id, BATCH_SIZE)
        old = [chunk for chunk in chunks if chunk.written_at < cutoff]
        # A filter is restored from its checkpoint and the observations after it, so those stay.
        ids = [
            chunk.id
            for chunk in old
            if chunk.checkpoint_time is not None and chunk.last_time <= chunk.checkpoint_time
        ]
        if ids:
            with database.write() as connection:
                queries.delete_chunks(connection, ids)
        if len(old) < BATCH_SIZE:
            return
        after_id = old[-1].id
