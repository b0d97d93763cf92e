"""The algedonic loop: an alert goes to the nearest listening unit, and climbs until taken."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from store.alerts import alerts, outbox, silences
from store.alerts.incidents import incident_actions
from store.clock import SECOND
from store.db import tables
from store.db.database import Row, insert, update_by_id
from store.services import Services
from store.settings import webhooks
from store.settings.settings_tree import SettingsTree
from workers.notify import routing
from workers.notify.escalation import catch_up
from workers.notify.escalation.policy import SILENCE_RECHECK_INTERVAL as RECHECK_SILENCE

BATCH_SIZE = 2000
_A = tables.alerts.c
_DEADLINES = (_A.recheck_at, _A.due_at, _A.remind_at)
_NEAREST = sa.select(*(sa.select(sa.func.min(own)).scalar_subquery() for own in _DEADLINES))


def start(connection: sa.Connection, tree: SettingsTree, ids: Sequence[str], now: int) -> None:
    """Send new alerts to their first unit. One that is part of what someone has taken is theirs."""
    if rows := [row for row in alerts.by_ids(connection, ids) if row.status == alerts.OPEN]:
        taken = incident_actions.reactivate_if_worse(
            connection, {row.incident for row in rows}, now
        )
        _notify_next_level(connection, tree, rows, now)
        for incident, by in taken.items():
            own = [row.id for row in rows if row.incident == incident]
            alerts.acknowledge(connection, own, now, by, "With its incident")


def escalate(services: Services, tree: SettingsTree) -> None:
    """Act on each deadline that has passed."""
    now = services.clock()
    with services.database.read() as connection:
        nearest = connection.execute(_NEAREST).one()
        are_due = [time is not None and time <= now for time in nearest]
        if not any(are_due):
            return
        tree.refresh(connection)
    acts = (catch_up.send_missing_notices, _notify_next_level, catch_up.send_reminders)
    first = are_due.index(True)  # acting on one deadline may set a later one to now
    for deadline, act in zip(_DEADLINES[first:], acts[first:], strict=True):
        due = sa.select(_A.id).where(deadline <= now).order_by(deadline).limit(BATCH_SIZE)
        with services.database.write() as connection:
            # Clearing the deadline is the claim: a second worker finds it gone, or set later.
            claim = tables.alerts.update().where(_A.id.in_(due.with_for_update(skip_locked=True)))
            claim = claim.where(deadline <= now).values({deadline: None}).returning(tables.alerts)
            if rows := connection.execute(claim).all():
                act(connection, tree, rows, now)


def _notify_next_level(
    connection: sa.Connection, tree: SettingsTree, rows: Sequence[Row], now: int
) -> None:
    listening, spells = (
        webhooks.enabled_by_unit(connection, "alert"),
        silences.active(connection, now),
    )
    held: dict[str, dict[str, Any]] = {}
    moved, notices, events = {}, [], []
    for row in rows:
        ladder = routing.escalation_levels(listening, row.series, row.priority)
        units = routing.levels_above(ladder, row.reached)
        event = {"alert_id": row.id, "at": now, "by": None}
        if until := silences.silenced_until(spells, row):
            held[row.id] = {"due_at": min(until, now + RECHECK_SILENCE), "silenced": True}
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
            notices += [outbox.raised_notice(w, row.id, row.series, now) for w in ladder[units[0]]]
            events.append(event | {"event": "notified" if first else "escalated", "note": units[0]})
    update_by_id(connection, tables.alerts, held)
    update_by_id(connection, tables.alerts, moved)
    insert(connection, tables.notices, notices)
    insert(connection, tables.timeline, events)
    tops = {id_ for id_, state in (held | moved).items() if state["due_at"] is None}
    heard = [row for row in rows if row.id in tops and (row.id in moved or row.reached is not None)]
    catch_up.schedule_reminders(connection, tree, heard, now)


def expire(services: Services, tree: SettingsTree) -> None:
    """End change alerts that have stood so long that their level is the normal one."""
    now = services.clock()
    query = sa.select(_A.id, _A.series, _A.raised_at).where(alerts.UNRESOLVED)
    query = query.where(_A.kind.not_in(("no_data", "clock", "limit")))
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
