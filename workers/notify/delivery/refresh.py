import sqlalchemy as sa

from store.alerts import alerts, outbox
from store.alerts.alert_view import view
from store.alerts.incidents import incident_view, incidents
from store.db import tables
from store.db.database import in_slices
from store.db.tables import alerts as alerts_table
from store.db.tables import deliveries, notices, webhooks
from store.services import Services
from workers.notify.channels import payloads
from workers.notify.delivery.dispatcher import _D

_REFRESHED = (webhooks.c.format == "alertmanager", webhooks.c.enabled)
_NEXT_REFRESH = sa.select(sa.func.min(webhooks.c.refresh_at)).where(*_REFRESHED)


def _firing_alerts(connection: sa.Connection, webhook_id: str, url: str) -> list[payloads.Alert]:
    told = sa.select(notices.c.alert_id).filter_by(webhook_id=webhook_id, type=outbox.RAISED)
    is_firing = (alerts.UNRESOLVED, alerts_table.c.tone != "pleasure", alerts_table.c.id.in_(told))
    return [view(row, url) for row in connection.execute(alerts_table.select().where(*is_firing))]


def _firing_incidents(connection: sa.Connection, webhook_id: str, url: str) -> list[payloads.Alert]:
    """Under the labels that they were last told with."""
    t = tables.told.c
    query = sa.select(tables.incidents, t.sent).join_from(tables.incidents, tables.told)
    rows = connection.execute(query.where(t.webhook_id == webhook_id, t.status != alerts.RESOLVED))
    views = []
    for row in rows.all():
        own = incidents.alerts_of(connection, [row.id])[row.id]
        priority, tone = row.sent["grade"]
        if incident_view.status_of(own) != alerts.RESOLVED and tone != "pleasure":
            grade = {"priority": priority, "tone": tone}
            views.append(incident_view.view(row, own, (), url, 0) | grade)
    return views


def queue_refreshes(services: Services) -> None:
    """Tell each Alertmanager again of what it holds that is still firing. Good news lapses."""
    now = services.clock()
    with services.database.read() as connection:
        if (due := connection.scalar(_NEXT_REFRESH)) is None or due > now:
            return
    is_due = (*_REFRESHED, webhooks.c.refresh_at <= now)
    with services.database.write() as connection:
        claim = webhooks.update().where(*is_due).values(refresh_at=now + payloads.REFRESH_EVERY)
        for webhook in connection.execute(claim.returning(webhooks)).all():
            last = (_D.webhook_id == webhook.id, _D.type == outbox.REFRESH)
            connection.execute(deliveries.delete().where(*last))
            firing = _firing_alerts if webhook.per == "alert" else _firing_incidents
            views = firing(connection, webhook.id, services.public_url)
            for some in in_slices(views, 1000):
                outbox.add_delivery(
                    connection, webhook.id, outbox.REFRESH, webhook.unit, list(some), now
                )
