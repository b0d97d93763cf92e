"""Repeats what is still open to receivers that would otherwise forget it, such as Alertmanager.

Good news is not repeated, so it expires at the receiver.
"""

from store.alerts import alert_view, alerts, deliveries, outbox
from store.alerts.incidents import incident_alerts, incident_view
from store.alerts.records import AlertView, IncidentView
from store.db.database import Connection
from store.services import Services
from store.settings import webhooks
from workers.notify import routing
from workers.notify.channels.channel import REFRESH_EVERY
from workers.notify.channels.registry import CHANNELS
from workers.notify.delivery.grouping import MAX_ALERTS_PER_MESSAGE

_FORMATS = [channel.name for channel in CHANNELS if channel.needs_refresh]


def queue_refreshes(services: Services) -> None:
    """For each webhook whose refresh is due, replace its last refresh messages with new ones."""
    now = services.clock()
    with services.database.read() as connection:  # most calls find nothing, and take no write lock
        due_at = webhooks.next_refresh_time(connection, _FORMATS)
    if due_at is None or due_at > now:
        return
    with services.database.write() as connection:
        for webhook in webhooks.claim_due_refreshes(connection, _FORMATS, now, now + REFRESH_EVERY):
            deliveries.delete_of_type(connection, webhook.id, outbox.REFRESH)
            if not routing.is_on_duty(webhook, now):
                continue
            find_firing = _firing_alerts if webhook.per == "alert" else _firing_incidents
            firing = find_firing(connection, webhook.id, services.public_url)
            for start in range(0, len(firing), MAX_ALERTS_PER_MESSAGE):
                part = firing[start : start + MAX_ALERTS_PER_MESSAGE]
                outbox.add_delivery(connection, webhook.id, outbox.REFRESH, webhook.unit, part, now)


def _firing_alerts(connection: Connection, webhook_id: str, public_url: str) -> list[AlertView]:
    rows = deliveries.alerts_to_refresh(connection, webhook_id)
    return [alert_view.view(row, public_url) for row in rows]


def _firing_incidents(
    connection: Connection, webhook_id: str, public_url: str
) -> list[IncidentView]:
    """Each has the priority and tone that the webhook was last sent, because those identify it."""
    views = []
    for incident in deliveries.incidents_to_refresh(connection, webhook_id):
        alert_rows = incident_alerts.alerts_of(connection, [incident.id])[incident.id]
        priority, tone = incident.sent["grade"]
        if incident_view.status_of(alert_rows) != alerts.RESOLVED and tone != "pleasure":
            totals = incident_alerts.totals_of_large(connection, [incident.id]).get(incident.id)
            view = incident_view.view(incident, alert_rows, (), public_url, 0, totals)
            view["priority"], view["tone"] = priority, tone
            views.append(view)
    return views
