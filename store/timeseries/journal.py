"""Writing observations: a journal row for each commit, compacted later into per-series chunks.

A commit with one point for each of 10,000 series would touch 10,000 places in a table keyed by
series. As a journal row it is one append. docs/storage.md has the measurements.
"""

import numpy as np
import sqlalchemy as sa

from models.arrays import Records
from store.clock import DAY
from store.db.database import execute_many, select_in
from store.db.tables import journal, series
from store.timeseries import points

COMPACT_AT_POINTS = 65_536
MIN_POINTS_PER_SERIES = (
    24  # wait for about this many points a series, or chunks would be too small to pay
)
ENOUGH_POINTS_PER_SERIES = 256  # points a series, past which a chunk packs little better
MAX_CHUNK_POINTS = 4096
MERGE_AT_ROWS, COMPACT_AT_ROWS = 48, 160

_APPEND = journal.insert()
_ADD_CHUNK = """INSERT INTO chunks (written_at, series_id, first_time, last_time, size, points)
    VALUES (?, ?, ?, ?, ?, ?)"""
_UPDATE_SERIES = """UPDATE series SET compacted = compacted + ?, last_time = ?, heard_at = ?,
    is_retired = NULL WHERE id = ?"""


def append(
    connection: sa.Connection, shard: int, new: Records, now: int, folded: bool = False
) -> None:
    row = {"shard": shard, "size": len(new), "folded": folded, "written_at": now}
    connection.execute(_APPEND, {**row, "points": points.encode(new)})


class JournalSize:
    """How much a shard's journal holds, and so when it needs tidying."""

    def __init__(self, connection: sa.Connection, shard: int) -> None:
        query = sa.select(journal.c.size, journal.c.folded, journal.c.written_at)
        rows = connection.execute(query.where(journal.c.shard == shard)).all()
        self.shard, self.rows, self.size = shard, len(rows), sum(row.size for row in rows)
        self.unmerged_rows = sum(not row.folded for row in rows)
        self.oldest_written_at = min((row.written_at for row in rows), default=None)

    def add(self, size: int, now: int) -> None:
        self.rows, self.unmerged_rows, self.size = (
            self.rows + 1,
            self.unmerged_rows + 1,
            self.size + size,
        )
        self.oldest_written_at = self.oldest_written_at or now

    def needs_compacting(self, series_count: int, now: int, more: int = 0) -> bool:
        """`more` points are about to be added."""
        least = min(COMPACT_AT_POINTS, ENOUGH_POINTS_PER_SERIES * max(series_count, 1))
        # Shards fill at the same pace. Unequal limits keep them from all compacting at once.
        limit = max(least, MIN_POINTS_PER_SERIES * series_count) * (1 + self.shard / 32)
        is_full = self.size + more >= limit or self.rows >= COMPACT_AT_ROWS
        return is_full or now - (self.oldest_written_at or now) > DAY

    def needs_merging(self) -> bool:
        return self.unmerged_rows >= MERGE_AT_ROWS


def _remove_rows(connection: sa.Connection, *which: sa.ColumnElement[bool]) -> tuple[Records, int]:
    query = journal.delete().where(*which).returning(journal.c.written_at, journal.c.points)
    rows = connection.execute(query).all()
    taken = points.join(points.decode(row.points) for row in rows)
    return taken, min((row.written_at for row in rows), default=0)


def merge_rows(connection: sa.Connection, shard: int) -> None:
    """Make one row of many small ones, so that readers have few to visit."""
    taken, since = _remove_rows(connection, journal.c.shard == shard, ~journal.c.folded)
    append(connection, shard, taken, since, folded=True)


def compact(connection: sa.Connection, shard: int, now: int, new: Records | None = None) -> None:
    """Move a shard's journal and `new` into chunks, dropping points of deleted series."""
    taken = _remove_rows(connection, journal.c.shard == shard)[0]
    taken = points.in_series_order(taken if new is None else points.join([taken, new]))
    own = dict(points.runs(taken["series"]))
    if not own:
        return
    query = sa.select(series.c.id, series.c.last_time)
    known = dict(select_in(connection, query, series.c.id, [*own]))
    starts = np.array(
        [s for at in own.values() for s in range(at.start, at.stop, MAX_CHUNK_POINTS)]
    )
    sizes, times = np.diff(starts, append=len(taken)), taken["time"]
    columns = (taken["series"][starts], times[starts], times[starts + sizes - 1], sizes)
    rows = zip(*(c.tolist() for c in columns), points.encode_runs(taken, starts), strict=True)
    execute_many(connection, _ADD_CHUNK, [(now, *row) for row in rows if row[0] in known])
    totals = []
    for id_, last in known.items():
        at, newest = own[id_], times.item(own[id_].stop - 1)
        totals.append((at.stop - at.start, newest if last is None else max(newest, last), now, id_))
    execute_many(connection, _UPDATE_SERIES, totals)
