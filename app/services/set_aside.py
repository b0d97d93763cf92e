"""Listing, retrying and deleting the queue entries that a worker set aside because they failed."""

from app.api.schemas.health import SetAsideEntry
from app.services.context import Context
from store.clock import rfc3339
from store.errors import Refused
from store.queue import partitioning, set_aside
from store.queue.batch import Entry

MAX_LISTED = 1000


def _try_decode(data: bytes) -> Entry | None:
    try:
        return Entry.decode(data)
    except ValueError:
        return None


def list_entries(context: Context) -> list[SetAsideEntry]:
    with context.read() as connection:
        rows = set_aside.oldest(connection, MAX_LISTED)
    return [
        {
            "id": row.id,
            "at": rfc3339(row.at),
            "observations": row.size,
            "error": row.error,
            "series": entry.batch.keys if (entry := _try_decode(row.entry)) else None,
        }
        for row in rows
    ]


def retry(context: Context, id_: int) -> None:
    """Move an entry back to the queue. If that fails, the entry stays set aside."""
    with context.write() as connection:
        entry = _try_decode(set_aside.pop(connection, id_))
        if not entry:
            raise Refused("this entry cannot be decoded, so it cannot be queued again")
        context.services.queue.push(partitioning.partition_by_shard(entry))


def delete(context: Context, id_: int) -> None:
    with context.write() as connection:
        set_aside.pop(connection, id_)
