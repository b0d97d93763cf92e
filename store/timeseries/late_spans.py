"""The time ranges of late observations that are waiting to be replayed.

workers/detection/late_data.py describes the replay.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from store.db.database import Connection, insert
from store.db.tables import late_spans

_columns = late_spans.c


class LateSpan(NamedTuple):
    series_id: int
    first: int
    last: int
    size: int  # how many late observations


class WaitingSeries(NamedTuple):
    series_id: int
    size: int  # the late observations in all its spans
    due_at: int


def add(connection: Connection, shard: int, spans: Iterable[LateSpan], now: int) -> None:
    shared = {"shard": shard, "written_at": now}
    rows = [
        {"series_id": series_id, "first_time": first, "last_time": last, "size": size, **shared}
        for series_id, first, last, size in spans
    ]
    insert(connection, late_spans, rows)


def first_due(
    connection: Connection, shard: int, waits: Sequence[tuple[int, int]], default_wait: int
) -> WaitingSeries | None:
    """The series that is due first, even if that time has not come yet.

    A series is due some time after its oldest span was written. `waits` are pairs of a minimum
    number of late observations and that time. The first pair that fits is used.
    """
    size = sa.func.sum(_columns.size)
    wait = sa.case(*((size >= min_size, wait) for min_size, wait in waits), else_=default_wait)
    due_at = (sa.func.min(_columns.written_at) + wait).label("due_at")
    query = sa.select(_columns.series_id, size, due_at).where(_columns.shard == shard)
    row = connection.execute(query.group_by(_columns.series_id).order_by("due_at").limit(1)).first()
    return WaitingSeries(row[0], int(row[1]), row[2]) if row else None


def earliest_range(connection: Connection, series_id: int) -> tuple[int, int]:
    """The first and last time of a series' earliest span. The series must have a span."""
    query = sa.select(_columns.first_time, _columns.last_time)
    query = query.where(_columns.series_id == series_id).order_by(_columns.first_time)
    first, last = connection.execute(query.limit(1)).one()
    return first, last


def latest_time(connection: Connection, series_id: int) -> int | None:
    query = sa.select(sa.func.max(_columns.last_time)).where(_columns.series_id == series_id)
    return connection.scalar(query)


def remove_until(connection: Connection, series_id: int, until: int) -> bool:
    """Delete or shorten a series' spans up to a time. Return whether it has none left."""
    of_series = _columns.series_id == series_id
    connection.execute(late_spans.delete().where(of_series, _columns.last_time <= until))
    partly_done = late_spans.update().where(of_series, _columns.first_time <= until)
    connection.execute(partly_done.values(first_time=until + 1))
    return not connection.scalar(sa.select(_columns.id).where(of_series).limit(1))
