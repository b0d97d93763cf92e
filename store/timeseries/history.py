"""Reading observations: a series' chunks, and whatever is still in its shard's journal.

Every call needs a `Database.read` transaction, in which compaction cannot move points from one
to the other. Journal rows never change, so each process fetches each of them once.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from models.arrays import Ints, Records
from store.clock import EARLIEST, LATEST
from store.db.database import Row, in_slices, select_in
from store.db.tables import chunks, journal, series
from store.timeseries import points

SERIES_PER_BATCH = 64  # series whose last chunks are in memory together
SHORT_SERIES_POINTS = 4096  # points
_NO_POINTS = np.zeros(0, points.POINT)
_JOURNAL_IDS = sa.select(journal.c.id).where(journal.c.shard == sa.bindparam("shard"))
_OVERLAPPING = (
    chunks.c.series_id == sa.bindparam("series"),
    chunks.c.last_time >= sa.bindparam("start"),
    chunks.c.first_time <= sa.bindparam("end"),
)
_CHUNKS = sa.select(chunks.c.series_id, chunks.c.points).where(*_OVERLAPPING[1:])
_BLOBS = sa.select(chunks.c.points)
_JOURNAL = sa.select(journal.c.id, journal.c.points)
_CHUNK = sa.select(chunks.c.points).where(chunks.c.id == sa.bindparam("id"))
_SPANS = sa.select(chunks.c.id, chunks.c.first_time, chunks.c.last_time, chunks.c.size).where(
    *_OVERLAPPING
)


class Summary(NamedTuple):
    total: int
    tail: Records  # the newest points, oldest first; at least one unless the series is empty


class History:
    def __init__(self) -> None:
        self._journals: dict[int, dict[int, tuple[Ints, Records]]] = {}

    def _journal(self, connection: sa.Connection, shard: int) -> list[tuple[Ints, Records]]:
        cached = self._journals.get(shard, {})
        ids = connection.scalars(_JOURNAL_IDS, {"shard": shard}).all()
        rows = {id_: cached[id_] for id_ in ids if id_ in cached}
        missing = [id_ for id_ in ids if id_ not in rows]
        for id_, blob in select_in(connection, _JOURNAL, journal.c.id, missing):
            decoded = points.decode(blob)
            rows[id_] = (np.ascontiguousarray(decoded["series"]), decoded)
        self._journals[shard] = rows
        return list(rows.values())

    def clear_cache(self) -> None:
        self._journals = {}

    def recent(self, connection: sa.Connection, rows: Sequence[Row]) -> dict[int, Records]:
        """The journal's points for these series, by id."""
        wanted = defaultdict(list)
        for row in rows:
            wanted[row.shard].append(row.id)
        found = []
        for shard, ids in wanted.items():
            chosen = np.zeros(max(ids) + 2, bool)
            chosen[ids] = True
            for owners, stored in self._journal(connection, shard):
                found.append(stored.compress(chosen.take(owners, mode="clip")))
        return points.by_series(points.join(found))

    def between(
        self, connection: sa.Connection, spans: Sequence[tuple[Row, int, int]]
    ) -> Iterator[Records]:
        """For each (series, start, end), every point from start to end inclusive, oldest first."""
        recent = self.recent(connection, [row for row, _, _ in spans])
        for some in in_slices(spans, SERIES_PER_BATCH):
            stored = _chunks_in(connection, some)
            for row, start, end in some:
                pieces = stored[row.id, start, end]
                yield _merge_and_trim([*pieces, recent.get(row.id, _NO_POINTS)], start, end)

    def read_each(
        self,
        connection: sa.Connection,
        spans: Sequence[tuple[Row, int, int]],
        limit: int,
        newest: bool = False,
    ) -> list[Records]:
        """As `read` for each (series, start, end). Short series are read together, and whole."""
        short = self.between(
            connection, [span for span in spans if span[0].compacted <= SHORT_SERIES_POINTS]
        )
        found = (
            next(short)
            if row.compacted <= SHORT_SERIES_POINTS
            else self.read(connection, row, limit, start, end, newest)
            for row, start, end in spans
        )
        return [own[-limit:] if newest else own[:limit] for own in found]

    def at(
        self, connection: sa.Connection, wanted: Sequence[tuple[Row, Ints]]
    ) -> Iterator[Records]:
        """For each series, its points at these rising times. Only chunks that span one are read."""
        recent = self.recent(connection, [row for row, _ in wanted])

        def matching(found: Records, times: Ints) -> Records:
            places = times.searchsorted(found["time"]).clip(max=len(times) - 1)
            return found.compress(times[places] == found["time"])

        for row, times in wanted:
            pieces, start, end = [recent.get(row.id, _NO_POINTS)], times.item(0), times.item(-1)
            is_stored = row.last_time is not None and start <= row.last_time
            span = {"series": row.id, "start": start, "end": end}
            for id_, first, last, _ in connection.execute(_SPANS, span).all() if is_stored else ():
                if times.searchsorted(first) < times.searchsorted(last, "right"):
                    blob = connection.execute(_CHUNK, {"id": id_}).scalar_one()
                    pieces.append(matching(points.decode(blob), times))
            yield matching(_merge_and_trim(pieces, start, end), times)

    def read(
        self,
        connection: sa.Connection,
        row: Row,
        limit: int,
        start: int = EARLIEST,
        end: int = LATEST,
        newest: bool = False,
    ) -> Records:
        """The oldest or newest `limit` points from start to end inclusive, oldest first."""
        order = chunks.c.last_time.desc() if newest else chunks.c.first_time
        query = _SPANS.order_by(order).limit(limit + 1)
        # Late points make chunks overlap: stop only at one that lies beyond `limit` sure points.
        ids, sure, reach = [], 0, -LATEST
        with connection.execute(query, {"series": row.id, "start": start, "end": end}) as spans:
            for id_, first, last, size in spans:
                near, far = (-last, -first) if newest else (first, last)
                if sure >= limit and near > reach:
                    break
                ids.append(id_)
                if sure < limit and start <= first and last <= end:
                    sure, reach = sure + size, max(reach, far)
        blobs = select_in(connection, _BLOBS, chunks.c.id, ids)
        pieces = points.decode_all([blob for (blob,) in blobs])
        found = _merge_and_trim([*pieces, *self.recent(connection, [row]).values()], start, end)
        return found[-limit:] if newest else found[:limit]

    def summaries(
        self, connection: sa.Connection, rows: Sequence[Row], keep: int | None = None
    ) -> dict[int, Summary]:
        """`keep` cuts each tail to so many points, which bounds the memory for many series."""
        recent = self.recent(connection, rows)
        newest = (chunks.c.series_id == series.c.id) & (chunks.c.last_time == series.c.last_time)
        query = sa.select(series.c.id, chunks.c.points).join_from(series, chunks, newest)
        found = {}
        for some in in_slices(rows, SERIES_PER_BATCH):
            ids = [
                r.id for r in some if not _journal_has_tail(recent.get(r.id, _NO_POINTS), r, keep)
            ]
            blobs = dict(select_in(connection, query, series.c.id, ids))
            last_chunks = dict(zip(blobs, points.decode_all([*blobs.values()]), strict=True))
            for row in some:
                tail = own = recent.get(row.id, _NO_POINTS)
                if row.id in last_chunks:
                    chunk = last_chunks[row.id][-keep if keep else 0 :]
                    tail = points.in_time_order(points.join([chunk, own]))
                found[row.id] = Summary(
                    row.compacted + len(own), tail[-keep:].copy() if keep else tail
                )
        return found


class PrefetchedHistory(History):
    """For many reads of some series in one transaction: the journals are searched only once."""

    def __init__(self, history: History, connection: sa.Connection, rows: Sequence[Row]) -> None:
        super().__init__()
        self._recent = history.recent(connection, rows)

    def recent(self, connection: sa.Connection, rows: Sequence[Row]) -> dict[int, Records]:
        return {row.id: self._recent[row.id] for row in rows if row.id in self._recent}


def _chunks_in(
    connection: sa.Connection, spans: Sequence[tuple[Row, int, int]]
) -> dict[tuple[int, int, int], list[Records]]:
    """By series id, start and end. The series that share a span share a query."""
    ids, owners, blobs = defaultdict(list), [], []
    for row, start, end in spans:
        if row.last_time is not None and start <= row.last_time:
            ids[start, end].append(row.id)
    for (start, end), own in ids.items():
        for id_, blob in select_in(
            connection, _CHUNKS, chunks.c.series_id, own, start=start, end=end
        ):
            owners.append((id_, start, end))
            blobs.append(blob)
    found = defaultdict(list)
    for owner, piece in zip(owners, points.decode_all(blobs), strict=True):
        found[owner].append(piece)
    return found


def _journal_has_tail(recent: Records, row: Row, keep: int | None) -> bool:
    """Whether a series' newest `keep` points are all in the journal."""
    if row.last_time is None:
        return True
    return keep is not None and len(recent) >= keep and recent["time"][-keep] > row.last_time


def _merge_and_trim(pieces: list[Records], start: int, end: int) -> Records:
    found = points.join(pieces)
    times = np.ascontiguousarray(found["time"])
    if (times[1:] >= times[:-1]).all():
        return found.take(np.arange(*np.searchsorted(times, [start, end + 1])))
    order = np.argsort(times, kind="stable")
    return found.take(order[slice(*np.searchsorted(times[order], [start, end + 1]))])
