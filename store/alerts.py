"""Alerts as rows: opening them, and the transitions from open to acknowledged to resolved."""

import hashlib
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from store import incidents, outbox
from store.database import Row, insert, select_in
from store.tables import alerts, timeline

OPEN, ACKNOWLEDGED, RESOLVED = "open", "acknowledged", "resolved"
UNRESOLVED = alerts.c.status.in_((OPEN, ACKNOWLEDGED))


def alert_id(key: str, instant: int, no_data: bool = False) -> str:
    """The same observations always give the same id, whichever worker sees them."""
    return "al_" + hashlib.sha256(f"{key}\n{instant}\n{no_data:d}".encode()).hexdigest()[:20]


def by_ids(connection: sa.Connection, ids: Sequence[str]) -> list[Row]:
    return select_in(connection, alerts.select(), alerts.c.id, ids)


def record(
    connection: sa.Connection,
    ids: Sequence[str],
    event: str,
    now: int,
    by: str | None = None,
    note: str | None = None,
) -> None:
    rows = [{"alert_id": id_, "at": now, "event": event, "by": by, "note": note} for id_ in ids]
    insert(connection, timeline, rows)


def open_new(connection: sa.Connection, new: Sequence[dict[str, Any]], now: int) -> None:
    """Each joins an incident of its unit, unless it names one."""
    start = {"status": OPEN, "raised_at": now, "silenced": False, "escalations": 0}
    placed = incidents.place(connection, [row for row in new if not row.get("incident")])
    rows = [start | row | {"incident": row.get("incident") or placed[row["id"]]} for row in new]
    insert(connection, alerts, rows)
    record(connection, [row["id"] for row in new], "raised", now)


def _move(
    connection: sa.Connection, ids: Sequence[str], allowed: sa.ColumnElement[bool], **values: Any
) -> list[str]:
    update = alerts.update().where(allowed).values(due_at=None, silenced=False, **values)
    return [
        id_ for (id_,) in select_in(connection, update.returning(alerts.c.id), alerts.c.id, ids)
    ]


def acknowledge(
    connection: sa.Connection, ids: Sequence[str], now: int, by: str | None, note: str | None
) -> None:
    taken = {"status": ACKNOWLEDGED, "acknowledged_at": now, "acknowledged_by": by}
    moved = _move(connection, ids, alerts.c.status == OPEN, **taken)
    record(connection, moved, ACKNOWLEDGED, now, by, note)
    outbox.follow_up(connection, moved, outbox.ACKNOWLEDGED, now)


def resolve(
    connection: sa.Connection,
    ids: Sequence[str],
    resolution: str,
    now: int,
    by: str | None = None,
    note: str | None = None,
) -> None:
    """End alerts, and tell everyone who was told of them, silence or no silence."""
    ended = {"status": RESOLVED, "resolved_at": now, "resolved_by": by, "resolution": resolution}
    moved = _move(connection, ids, UNRESOLVED, **ended)
    record(connection, moved, resolution, now, by, note)
    outbox.follow_up(connection, moved, outbox.RESOLVED, now)


def resolve_all_of(connection: sa.Connection, series_id: int, resolution: str, now: int) -> None:
    query = sa.select(alerts.c.id).where(alerts.c.series_id == series_id, UNRESOLVED)
    resolve(connection, connection.scalars(query).all(), resolution, now)
