from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from app.api.schemas.fields import Json
from app.services.access import Caller
from store.clock import rfc3339, rfc3339_or_none
from store.db import tables
from store.db.database import Row, select_in
from store.db.key_filters import within_unit
from store.errors import NotFound

_D = tables.deliveries.c
_BRIEF = sa.select(
    *(column for column in tables.deliveries.c if column.name not in ("alerts", "incident")),
    tables.webhooks.c.unit.label("webhook_unit"),
    tables.webhooks.c.format,
).join_from(tables.deliveries, tables.webhooks)


def _views(connection: sa.Connection, rows: Sequence[Row]) -> list[Json]:
    tried = defaultdict(list)
    query = tables.attempts.select().order_by(tables.attempts.c.id)
    for a in select_in(connection, query, tables.attempts.c.delivery_id, [row.id for row in rows]):
        attempt = {"at": rfc3339(a.at), "status": a.status, "error": a.error}
        tried[a.delivery_id].append(attempt | {"seconds": round(a.seconds, 3)})
    return [
        {
            "id": row.id,
            "webhook": row.webhook_id,
            "unit": row.webhook_unit,
            "format": row.format,
            "type": row.type,
            "size": row.size,
            "status": row.status,
            "created_at": rfc3339(row.created_at),
            "next_attempt_at": rfc3339_or_none(row.due_at),
            "attempts": tried[row.id],
        }
        for row in rows
    ]


def _those(connection: sa.Connection, ids: sa.Select[Any], unit: str) -> list[Json]:
    query = _BRIEF.where(_D.id.in_(ids), within_unit(tables.webhooks.c.unit, unit))
    return _views(connection, connection.execute(query.order_by(_D.created_at)).all())


def of_alert(connection: sa.Connection, alert_id: str, unit: str = "") -> list[Json]:
    """Its messages to the webhooks within `unit`."""
    told = sa.select(tables.notices.c.delivery_id).where(tables.notices.c.alert_id == alert_id)
    return _those(connection, told, unit)


def of_incident(connection: sa.Connection, id_: str, unit: str) -> list[Json]:
    """Its latest message to each webhook within `unit`."""
    told = sa.select(tables.told.c.delivery_id).where(tables.told.c.incident_id == id_)
    return _those(connection, told, unit)


def _visible(connection: sa.Connection, caller: Caller, id_: str) -> Row:
    row = connection.execute(_BRIEF.where(_D.id == id_)).first()
    if not row or not caller.can_access(row.webhook_unit):
        raise NotFound(f"there is no delivery {id_!r}")
    return row
