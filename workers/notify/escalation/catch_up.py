"""Seeing that receivers have what they are owed of each alert, and reminding them of it.

A notice whose delivery failed was not told. So whenever a delivery fails, a webhook changes or a
priority rises, the alerts concerned are compared with the notices that still stand.
"""

from collections import defaultdict
from collections.abc import Sequence

import sqlalchemy as sa

from store.alerts import alerts, outbox, silences
from store.db import tables
from store.db.database import Row, insert, select_in, update_by_id
from store.settings import webhooks
from store.settings.settings_tree import SettingsTree
from workers.notify import routing
from workers.notify.channels.registry import channel_for
from workers.notify.escalation.policy import SILENCE_RECHECK_INTERVAL, next_reminder_time

_N = tables.notices.c


def schedule_reminders(
    connection: sa.Connection, tree: SettingsTree, rows: Sequence[Row], now: int
) -> None:
    """These have nowhere left to climb."""
    times = {
        row.id: {"remind_at": next_reminder_time(tree, row.series, row.reminders or 0, now)}
        for row in rows
        if row.tone != "pleasure" and row.remind_at is None
    }
    update_by_id(connection, tables.alerts, times)


def _last_notices(connection: sa.Connection, rows: Sequence[Row]) -> dict[str, dict[str, Row]]:
    """By alert and webhook, the latest that has arrived or still may."""
    found: dict[str, dict[str, Row]] = defaultdict(dict)
    query = tables.notices.select().where(~_N.is_lost).order_by(_N.id)
    for notice in select_in(connection, query, _N.alert_id, [row.id for row in rows]):
        found[notice.alert_id][notice.webhook_id] = notice
    return found


def send_missing_notices(
    connection: sa.Connection, tree: SettingsTree, rows: Sequence[Row], now: int
) -> None:
    listening, spells = (
        webhooks.enabled_by_unit(connection, "alert"),
        silences.active(connection, now),
    )
    last, later, due, notices, tops = _last_notices(connection, rows), {}, {}, [], []
    for row in rows:
        if row.status != alerts.OPEN:
            type_ = f"alert.{row.status}"
            behind = (notice for notice in last[row.id].values() if notice.type != type_)
            same = {"alert_id": row.id, "type": type_, "created_at": now}
            notices += [same | {"webhook_id": n.webhook_id, "unit": n.unit} for n in behind]
        elif until := silences.silenced_until(spells, row):
            later[row.id] = {"recheck_at": min(until, now + SILENCE_RECHECK_INTERVAL)}
        elif row.notify:
            ladder = routing.escalation_levels(listening, row.series, row.priority)
            above = routing.levels_above(ladder, row.reached)
            hearing = [w for unit in ladder if unit not in above for w in ladder[unit]]
            has_it = {id_ for id_, notice in last[row.id].items() if notice.type == outbox.RAISED}
            owed = (webhook for webhook in hearing if webhook.id not in has_it)
            notices += [outbox.raised_notice(webhook, row.id, row.series, now) for webhook in owed]
            if above and (not hearing or (row.due_at is None and row.tone != "pleasure")):
                due[row.id] = {"due_at": now}
            elif hearing and not above:
                tops.append(row)
    update_by_id(connection, tables.alerts, later)
    update_by_id(connection, tables.alerts, due)
    insert(connection, tables.notices, notices)
    schedule_reminders(connection, tree, tops, now)


def send_reminders(
    connection: sa.Connection, tree: SettingsTree, rows: Sequence[Row], now: int
) -> None:
    """Tell the top level again. Alertmanager repeats by itself, and a backlog needs no more."""
    listening, spells = (
        webhooks.enabled_by_unit(connection, "alert"),
        silences.active(connection, now),
    )
    waiting = sa.select(_N.webhook_id, _N.alert_id).outerjoin_from(
        tables.notices, tables.deliveries, tables.deliveries.c.id == _N.delivery_id
    )
    waiting = waiting.where(
        _N.delivery_id.is_(None) | (tables.deliveries.c.status == outbox.PENDING)
    )
    busy = {tuple(x) for x in select_in(connection, waiting, _N.alert_id, [row.id for row in rows])}
    plans, notices, reminded = {}, [], []
    for row in rows:
        ladder = routing.escalation_levels(listening, row.series, row.priority)
        count, until = row.reminders or 0, silences.silenced_until(spells, row)
        is_wanted = next_reminder_time(tree, row.series, count, now) is not None
        if not (is_wanted and row.status == alerts.OPEN and ladder):
            continue
        top = [] if until or routing.levels_above(ladder, row.reached) else [*ladder.values()][-1]
        top = [w for w in top if channel_for(w.format).wants_reminders]
        hearing = [w for w in top if (w.id, row.id) not in busy]
        notices += [outbox.raised_notice(webhook, row.id, row.series, now) for webhook in hearing]
        reminded += [row.id] if hearing else []
        count += bool(hearing)
        next_ = next_reminder_time(tree, row.series, count, now) or now
        plans[row.id] = {"reminders": count, "remind_at": min(until or next_, next_)}
    update_by_id(connection, tables.alerts, plans)
    insert(connection, tables.notices, notices)
    alerts.add_to_timeline(connection, reminded, "reminded", now)
