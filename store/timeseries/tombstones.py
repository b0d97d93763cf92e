"""Deleted series, remembered so that what was queued for them does not bring them back."""

from contextlib import suppress

import sqlalchemy as sa

from store.db.database import Row, upsert
from store.db.tables import tombstones
from store.queue.batch import Entry
from store.queue.streams import QueuedEntry


def _stream_id(position: str) -> tuple[int, ...]:
    return tuple(map(int, position.partition("/")[0].split("-")))


def add(connection: sa.Connection, series: Row, position: str, now: int) -> None:
    """`position` is that of the last entry in its shard's stream."""
    row = {"key": series.key, "shard": series.shard, "at": now, "position": position}
    upsert(connection, tombstones, [row])


class Tombstones:
    """A shard's. Deleting a series fences its shard, so they cannot change under their holder."""

    def __init__(self, connection: sa.Connection, shard: int) -> None:
        query = tombstones.select().where(tombstones.c.shard == shard)
        self._rows = connection.execute(query).all()
        self._last = max((_stream_id(row.position) for row in self._rows), default=())

    def without_deleted(self, entry: Entry, position: str = "0-0") -> Entry | None:
        """Both the time and the place must be earlier: either clock may have been set back."""
        place = _stream_id(position)
        dead = {
            r.key for r in self._rows if entry.received <= r.at and place <= _stream_id(r.position)
        }
        return entry.restricted_to(set(entry.batch.keys) - dead) if dead else entry

    def drop_deleted(self, queued: list[QueuedEntry]) -> list[QueuedEntry]:
        kept = []
        for item in queued:
            if self._rows and _stream_id(item.position) <= self._last:
                with suppress(ValueError):  # what cannot be read is for the quarantine
                    if not (entry := self.without_deleted(Entry.decode(item.data), item.position)):
                        continue
                    item = item._replace(data=entry.encode())
            kept.append(item)
        return kept
