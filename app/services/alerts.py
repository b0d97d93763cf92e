from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from app.api.schemas.alerts import Action
from app.api.schemas.fields import Json
from app.services import deliveries
from app.services.access import Caller
from app.services.context import Context
from store.alerts import alerts, silences
from store.alerts.alert_view import view
from store.clock import rfc3339
from store.db import tables
from store.db.database import Row
from store.errors import NotFound


def get_visible_alert(connection: sa.Connection, caller: Caller, id_: str) -> Row:
    rows = alerts.by_ids(connection, [id_])
    if not rows or not caller.can_access(rows[0].series):
        raise NotFound(f"there is no alert {id_!r}")
    return rows[0]


def timeline_entry_view(event: Row) -> Json:
    """One line of a timeline: `by` is as typed, and `key` is the one that was used."""
    key = event.key_id and {"id": event.key_id, "name": event.key_name}
    facts = {"event": event.event, "by": event.by, "key": key, "note": event.note}
    return {"at": rfc3339(event.at), **facts}


def alert_views(context: Context, connection: sa.Connection, rows: Sequence[Row]) -> list[Json]:
    spells = silences.active(connection, context.clock())
    return [view(row, context.public_url, silences.silenced_until(spells, row)) for row in rows]


def alert_detail(context: Context, connection: sa.Connection, caller: Caller, id_: str) -> Json:
    t, [item] = (
        tables.timeline.c,
        alert_views(context, connection, [get_visible_alert(connection, caller, id_)]),
    )
    events = connection.execute(tables.timeline.select().where(t.alert_id == id_).order_by(t.id))
    return item | {
        "timeline": [timeline_entry_view(event) for event in events],
        "deliveries": deliveries.of_alert(connection, id_, caller.unit),
    }


def attribution(caller: Caller, action: Action | None) -> dict[str, Any]:
    by, note = (action.by, action.note) if action else (None, None)
    return {"by": by or caller.name, "note": note, "key": caller.key_identity}
