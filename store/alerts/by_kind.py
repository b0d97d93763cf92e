from collections.abc import Sequence

import sqlalchemy as sa

from store.alerts import alerts
from store.db import tables
from store.db.database import select_in

_A = tables.alerts.c


def series_with_unresolved(connection: sa.Connection, shard: int, kind: str) -> set[int]:
    """The ids of a shard's series that have an unresolved alert of this kind."""
    query = sa.select(_A.series_id).join(tables.series).where(tables.series.c.shard == shard)
    return set(connection.scalars(query.where(alerts.UNRESOLVED, _A.kind == kind)))


def resolve_for_series(
    connection: sa.Connection, ids: Sequence[int], kind: str, resolution: str, now: int
) -> None:
    query = sa.select(_A.id).where(alerts.UNRESOLVED, _A.kind == kind)
    ended = [row.id for row in select_in(connection, query, _A.series_id, ids)]
    alerts.resolve(connection, ended, resolution, now)
