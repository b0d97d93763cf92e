"""Sends webhooks the alert notices that they have missed, and reminders of open alerts.

A notice whose delivery failed counts as never sent. Whenever a delivery fails, a webhook changes or
an alert's priority changes, the alerts concerned get a `recheck_at` deadline. At that deadline they
are compared with the notices that have not been lost.
"""

from collections.abc import Sequence

from store.alerts import alerts, escalation_state, outbox, silences
from store.alerts.records import AlertRow, AlertUpdate
from store.db.database import Connection
from store.settings.settings_tree import SettingsTree
from workers.notify import routing
from workers.notify.channels.registry import channel_for
from workers.notify.escalation.policy import Escalation, next_reminder_time, silence_recheck_time


def send_missing_notices(
    connection: Connection, tree: SettingsTree, rows: Sequence[AlertRow], now: int
) -> None:
    """Bring each webhook up to date on these alerts, and restart escalations that have stopped."""
    webhooks_by_unit = routing.on_duty_by_unit(connection, "alert", now)
    active_silences = silences.active(connection, now)
    latest_notices = escalation_state.latest_notices(connection, [alert.id for alert in rows])
    postponed: dict[str, AlertUpdate] = {}
    to_escalate: dict[str, AlertUpdate] = {}
    notices, to_remind = [], []
    for alert in rows:
        latest = latest_notices[alert.id]
        if alert.status != alerts.OPEN:
            current_type = f"alert.{alert.status}"
            notices += [
                escalation_state.follow_up_notice(notice, current_type, now)
                for notice in latest.values()
                if notice.type != current_type
            ]
        elif until := silences.silenced_until(active_silences, alert):
            postponed[alert.id] = {"recheck_at": silence_recheck_time(until, now)}
        elif alert.notify:
            escalation = Escalation.of_alert(alert, webhooks_by_unit)
            recipients = escalation.recipients
            notices += [
                outbox.raised_notice(webhook, alert.id, alert.series, now)
                for webhook in recipients
                if webhook.id not in latest or latest[webhook.id].type != outbox.RAISED
            ]
            # With no deadline, the alert was at the top until a higher level got a webhook.
            has_new_level = alert.due_at is None and escalation.can_escalate
            if has_new_level or escalation.is_due(None, now):
                to_escalate[alert.id] = {"due_at": now}
            elif recipients and escalation.needs_reminders:
                to_remind.append(alert)
    alerts.update_many(connection, postponed)
    alerts.update_many(connection, to_escalate)
    escalation_state.add_notices(connection, notices)
    schedule_reminders(connection, tree, to_remind, now)


def schedule_reminders(
    connection: Connection, tree: SettingsTree, rows: Sequence[AlertRow], now: int
) -> None:
    """Start the reminders of alerts that have reached the top level, unless they have started."""
    updates: dict[str, AlertUpdate] = {
        alert.id: {"remind_at": next_reminder_time(tree, alert.series, alert.reminders or 0, now)}
        for alert in rows
        if alert.remind_at is None and alert.tone != "pleasure"
    }
    alerts.update_many(connection, updates)


def send_reminders(
    connection: Connection, tree: SettingsTree, rows: Sequence[AlertRow], now: int
) -> None:
    """Notify the top level again, and schedule the next reminder.

    A webhook is skipped if it still has an undelivered notice of the alert, or if its receiver
    repeats notifications by itself, as Alertmanager does.
    """
    webhooks_by_unit = routing.on_duty_by_unit(connection, "alert", now)
    active_silences = silences.active(connection, now)
    undelivered = escalation_state.undelivered_notices(connection, [alert.id for alert in rows])
    updates: dict[str, AlertUpdate] = {}
    notices, reminded_ids = [], []
    for alert in rows:
        escalation = Escalation.of_alert(alert, webhooks_by_unit)
        count = alert.reminders or 0
        are_reminders_on = next_reminder_time(tree, alert.series, count, now) is not None
        if not (are_reminders_on and alert.status == alerts.OPEN and escalation.levels):
            continue
        silenced_until = silences.silenced_until(active_silences, alert)
        recipients = [
            webhook
            for webhook in ([] if silenced_until else escalation.top_level_webhooks)
            if channel_for(webhook.format).wants_reminders
            and (webhook.id, alert.id) not in undelivered
        ]
        if recipients:
            notices += [
                outbox.raised_notice(webhook, alert.id, alert.series, now) for webhook in recipients
            ]
            reminded_ids.append(alert.id)
            count += 1
        remind_at = next_reminder_time(tree, alert.series, count, now) or now
        if silenced_until:
            remind_at = min(remind_at, silenced_until)
        updates[alert.id] = {"reminders": count, "remind_at": remind_at}
    alerts.update_many(connection, updates)
    escalation_state.add_notices(connection, notices)
    alerts.add_to_timeline(connection, reminded_ids, "reminded", now)
