"""Series that have stopped: they leave the count of series, and in the end the catalogue."""

import sqlalchemy as sa

from store.alerts import by_kind
from store.clock import DAY
from store.db import tables
from store.db.database import Row, update_by_id
from store.services import Services
from store.timeseries import series_registry
from store.timeseries.history import History

BATCH_SIZE = 2000
_S = tables.series.c
_HEARD_AT = sa.func.coalesce(_S.heard_at, _S.created_at)


def _idle(
    services: Services, after_id: int, *which: sa.ColumnElement[bool]
) -> tuple[list[Row], int]:
    """Those of the next candidates that have nothing in the journal; and where to go on, or 0."""
    query = tables.series.select().where(_S.id > after_id, *which).order_by(_S.id).limit(BATCH_SIZE)
    with services.database.read() as connection:
        rows = connection.execute(query).all()
        recent = services.history.recent(connection, rows)
    return [row for row in rows if row.id not in recent], rows[-1].id if len(
        rows
    ) == BATCH_SIZE else 0


def _retire(services: Services, rows: list[Row]) -> None:
    with services.database.write() as connection:
        by_kind.resolve_for_series(
            connection, [row.id for row in rows], "no_data", "retired", services.clock()
        )
        services.queue.remove_many_series(row.key for row in rows)
        update_by_id(connection, tables.series, {row.id: {"is_retired": True} for row in rows})


def _delete(services: Services, rows: list[Row]) -> None:
    with services.database.write() as connection:
        for row in sorted({row.shard: row for row in rows}.values(), key=lambda row: row.shard):
            series_registry.fence(connection, row)
        recent = History().recent(connection, rows)  # now that their workers can add nothing
        for row in rows:
            if row.id not in recent:
                series_registry.delete(connection, row)


def expire(services: Services) -> None:
    config = services.config
    idle_since = services.clock() - round(config.idle_days * DAY)
    gone_since = idle_since - round(config.retention_days * DAY)
    # One that still has an alert or a setting of its own is not deleted.
    is_untouched = ~sa.exists().where(tables.alerts.c.series_id == _S.id)
    is_untouched &= ~sa.exists().where(
        tables.settings.c.path == _S.key, tables.settings.c.scope == "series"
    )
    for act, *which in (
        (_retire, _S.is_retired.is_(None), idle_since > _HEARD_AT),
        (_delete, is_untouched, gone_since > _HEARD_AT),
    ):
        after_id = 0
        while True:
            rows, after_id = _idle(services, after_id, *which)
            if rows:
                act(services, rows)
            if not after_id:
                break
