"""Alerts as rows: opening them, and the transitions from open to acknowledged to resolved."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from store.alerts import outbox
from store.alerts.incidents import incidents
from store.alerts.records import AlertRow, AlertUpdate, NewAlert
from store.db.database import insert, select_in, update_by_id
from store.db.key_filters import within_unit
from store.db.tables import alerts, timeline
from store.settings.api_keys import KeyIdentity
from store.settings.effective_settings import alert_metadata_of
from store.settings.settings_tree import SettingsTree

OPEN, ACKNOWLEDGED, RESOLVED = "open", "acknowledged", "resolved"
UNRESOLVED = alerts.c.status.in_((OPEN, ACKNOWLEDGED))
_ALL = alerts.select()
_MOVE = alerts.update().values(due_at=None, remind_at=None, silenced=False)
_MOVE = _MOVE.returning(alerts.c.id, alerts.c.incident)
_TAKE, _END = _MOVE.where(alerts.c.status == OPEN), _MOVE.where(UNRESOLVED)


def alert_id(key: str, instant: int, no_data: bool = False) -> str:
    """The same observations always give the same id, whichever worker sees them."""
    return "al_" + hashlib.sha256(f"{key}\n{instant}\n{no_data:d}".encode()).hexdigest()[:20]


def by_ids(connection: sa.Connection, ids: Sequence[str]) -> list[AlertRow]:
    return select_in(connection, _ALL, alerts.c.id, ids)


def update_many(connection: sa.Connection, updates: Mapping[str, AlertUpdate]) -> None:
    """Update alerts by id. Every update must set the same columns."""
    update_by_id(connection, alerts, {id_: dict(values) for id_, values in updates.items()})


def add_to_timeline(
    connection: sa.Connection,
    ids: Sequence[str],
    event: str,
    now: int,
    by: str | None = None,
    note: str | None = None,
    key: KeyIdentity | None = None,
) -> None:
    entry = incidents.timeline_entry(event, now, by, note, key)
    insert(connection, timeline, [{"alert_id": id_, **entry} for id_ in ids])


def open_new(connection: sa.Connection, new: Sequence[NewAlert], now: int) -> None:
    """Each joins an incident of its unit, unless it names one."""
    start: dict[str, Any] = {"status": OPEN, "raised_at": now, "priority": "medium"}
    start |= {"silenced": False, "escalations": 0}
    placed = incidents.assign_incidents(connection, [row for row in new if not row.get("incident")])
    rows = [{**start, **row, "incident": row.get("incident") or placed[row["id"]]} for row in new]
    insert(connection, alerts, rows)
    add_to_timeline(connection, [row["id"] for row in new], "raised", now)
    incidents.request_review(connection, [row["incident"] for row in rows], now)


def _change_status(
    connection: sa.Connection,
    ids: Sequence[str],
    update: sa.Update,
    now: int,
    **values: Any,
) -> list[str]:
    if ids:
        incidents.lock(connection)
    moved = select_in(connection, update, alerts.c.id, ids, **values)
    incidents.request_review(connection, [row.incident for row in moved], now)
    return [row.id for row in moved]


def acknowledge(
    connection: sa.Connection,
    ids: Sequence[str],
    now: int,
    by: str | None,
    note: str | None,
    key: KeyIdentity | None = None,
) -> None:
    taken = {"status": ACKNOWLEDGED, "acknowledged_at": now, "acknowledged_by": by}
    moved = _change_status(connection, ids, _TAKE, now, **taken)
    add_to_timeline(connection, moved, ACKNOWLEDGED, now, by, note, key)
    outbox.add_follow_up_notices(connection, moved, outbox.ACKNOWLEDGED, now)


def resolve(
    connection: sa.Connection,
    ids: Sequence[str],
    resolution: str,
    now: int,
    by: str | None = None,
    note: str | None = None,
    key: KeyIdentity | None = None,
) -> None:
    """End alerts, and tell everyone who was told of them, silence or no silence."""
    ended = {"status": RESOLVED, "resolved_at": now, "resolved_by": by, "resolution": resolution}
    moved = _change_status(connection, ids, _END, now, **ended)
    add_to_timeline(connection, moved, resolution, now, by, note, key)
    outbox.add_follow_up_notices(connection, moved, outbox.RESOLVED, now)


def refresh_descriptions(connection: sa.Connection, tree: SettingsTree, path: str) -> None:
    """Give the alerts of unresolved incidents the words that their settings now have."""
    live = alerts.c.incident.in_(sa.select(alerts.c.incident).where(UNRESOLVED))
    query = sa.select(alerts.c.id, alerts.c.series, alerts.c.about)
    changed = {
        row.id: {"about": words}
        for row in connection.execute(query.where(live, within_unit(alerts.c.series, path)))
        if (words := alert_metadata_of(tree.effective("series", row.series))) != row.about
    }
    update_by_id(connection, alerts, changed)


def resolve_for_series(
    connection: sa.Connection, series_id: int, resolution: str, now: int
) -> None:
    query = sa.select(alerts.c.id).where(alerts.c.series_id == series_id, UNRESOLVED)
    resolve(connection, connection.scalars(query).all(), resolution, now)
