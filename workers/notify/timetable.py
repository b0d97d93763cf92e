"""What receivers need at set times of day: a digest, or a handover when hours begin or end.

Each such webhook has one deadline, `due_at`. It moves on in the transaction that does the work, so
the work is done once, by any worker. After downtime, all the times that were missed count as one.
"""

from store.alerts import digests, outbox, schedules
from store.alerts.incidents import incidents
from store.db.database import Connection, Row
from store.services import Services
from store.settings import webhooks


def next_due(webhook: Row, now: int) -> int | None:
    """The webhook's next deadline. A digest outside its hours is left out."""
    if webhook.per == "digest":
        return schedules.next_time_of_day(webhook.at, webhook.timezone, webhook.hours, now)
    return schedules.next_start_or_end(webhook.hours, now) if webhook.hours else None


def run_due(services: Services) -> None:
    """Handle the webhooks whose deadlines have passed. Any number of workers may call this."""
    with services.database.read() as connection:  # most calls find nothing, and take no write lock
        due = webhooks.ids_due(connection, services.clock())
    for webhook_id in due:
        with services.database.write() as connection:
            incidents.lock(connection)
            webhook, now = webhooks.lock(connection, webhook_id), services.clock()
            if not (webhook and webhook.enabled and webhook.due_at and webhook.due_at <= now):
                continue  # another worker, or a change to the webhook, came first
            webhooks.update(connection, webhook_id, due_at=next_due(webhook, now), handled_at=now)
            if webhook.per != "digest":
                outbox.schedule_catch_up(connection, webhook, now)
            elif schedules.is_within(webhook.hours, now):  # after downtime it may be too late
                _queue_digest(connection, webhook, services.public_url, now)


def _queue_digest(connection: Connection, webhook: Row, public_url: str, now: int) -> None:
    digests.cancel_pending(connection, webhook.id)
    digest = digests.build(connection, webhook, public_url, now)
    outbox.add_delivery(connection, webhook.id, outbox.DIGEST, webhook.unit, [], now, digest=digest)
