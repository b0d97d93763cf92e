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
    with services.database.read() as connection:
        due = webhooks.due(connection, services.clock())
    for webhook in sorted(due, key=lambda row: row.per == "digest"):  # a handover may page someone
        (_queue_digest if webhook.per == "digest" else _hand_over)(services, webhook)


def _hand_over(services: Services, webhook: Row) -> None:
    with services.database.write() as connection:
        incidents.lock(connection)
        if _claim(connection, webhook, now := services.clock()):
            outbox.schedule_catch_up(connection, webhook, now)


def _queue_digest(services: Services, webhook: Row) -> None:
    """The digest is built before the claim, so that a large one does not hold up detection."""
    now = services.clock()
    with services.database.read() as connection:
        digest = digests.build(connection, webhook, services.public_url, now)
    with services.database.write() as connection:
        # After downtime, it may be outside the webhook's hours by now.
        if _claim(connection, webhook, now) and schedules.is_within(webhook.hours, now):
            digests.cancel_pending(connection, webhook.id)
            outbox.add_delivery(
                connection, webhook.id, outbox.DIGEST, webhook.unit, [], now, digest=digest
            )


def _claim(connection: Connection, webhook: Row, now: int) -> bool:
    """Move the deadline on. Return False if another worker, or any change, came first."""
    if webhooks.lock(connection, webhook.id) != webhook:
        return False
    webhooks.update(connection, webhook.id, due_at=next_due(webhook, now), handled_at=now)
    return True
