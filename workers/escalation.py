"""The algedonic loop: an alert goes to the nearest listening unit, and climbs until taken."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from store import alerts, outbox, silences, tables
from store.clock import SECOND
from store.database import Row, insert, update_by_id
from store.paths import lineage
from store.series_settings import Tree
from store.services import Services

AT_ONCE = 2000
RECHECK_SILENCE = 60 * SECOND
_A = tables.alerts.c


def start(connection: sa.Connection, tree: Tree, ids: Sequence[str], now: int) -> None:
    """Send new alerts to their first unit."""
    if rows := [row for row in alerts.by_ids(connection, ids) if row.status == alerts.OPEN]:
        _climb(connection, tree, rows, now)


def escalate(services: Services, tree: Tree) -> None:
    """Act on each deadline that has passed."""
    now = services.clock()
    due = sa.select(_A.id).where(_A.due_at <= now).order_by(_A.due_at).limit(AT_ONCE)
    with services.database.read() as connection:
        if not connection.scalar(due):
            return
        tree.refresh(connection)
    with services.database.write() as connection:
        # Clearing the deadline is the claim: a second worker finds it gone, or set later.
        claim = tables.alerts.update().where(_A.id.in_(due.with_for_update(skip_locked=True)))
        claim = claim.where(_A.due_at <= now).values(due_at=None).returning(tables.alerts)
        _climb(connection, tree, connection.execute(claim).all(), now)


def _climb(connection: sa.Connection, tree: Tree, rows: Sequence[Row], now: int) -> None:
    listening = defaultdict(list)
    for webhook in connection.execute(tables.webhooks.select().where(tables.webhooks.c.enabled)):
        listening[webhook.unit].append(webhook)
    spells = [(s, silences.quiet_until(s, now)) for s in silences.unexpired(connection, now)]
    quiet = [(silence, until) for silence, until in spells if until]
    held: dict[str, dict[str, Any]] = {}
    moved, notices, events = {}, [], []
    for row in rows:
        above = lineage(row.series) if row.reached is None else lineage(row.reached)[1:]
        units = [unit for unit in above if unit in listening]
        event = {"alert_id": row.id, "at": now, "by": None}
        if ends := [until for silence, until in quiet if silences.covers(silence, row.series)]:
            held[row.id] = {"due_at": min(max(ends), now + RECHECK_SILENCE), "silenced": True}
            if not row.silenced:
                events.append(event | {"event": "silenced", "note": None})
        elif not units:
            held[row.id] = {"due_at": None, "silenced": False}
        else:
            first = row.reached is None
            settings = (
                tree.effective("series", row.series) if first else tree.effective("unit", units[0])
            )
            climbs = len(units) > 1 and row.tone != "pleasure"
            moved[row.id] = {
                "reached": units[0],
                "escalations": row.escalations + (not first),
                "due_at": now + round(settings["escalate_after"] * SECOND) if climbs else None,
                "silenced": False,
            }
            notices += [outbox.notice(w, row.id, row.series, now) for w in listening[units[0]]]
            events.append(event | {"event": "notified" if first else "escalated", "note": units[0]})
    update_by_id(connection, tables.alerts, held)
    update_by_id(connection, tables.alerts, moved)
    insert(connection, tables.notices, notices)
    insert(connection, tables.timeline, events)


def expire(services: Services, tree: Tree) -> None:
    """End change alerts that have stood so long that their level is the normal one."""
    now = services.clock()
    query = sa.select(_A.id, _A.series, _A.raised_at).where(alerts.UNRESOLVED, _A.kind != "no_data")
    with services.database.read() as connection:
        tree.refresh(connection)
        rows = connection.execute(query).all()
    old = [
        row.id
        for row in rows
        if now - row.raised_at >= tree.effective("series", row.series)["expire_after"] * SECOND
    ]
    if old:
        with services.database.write() as connection:
            alerts.resolve(connection, old, "expired", now)
