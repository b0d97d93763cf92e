"""Groups notices into deliveries, so that many alerts with one cause make one message."""

from collections import defaultdict
from contextlib import suppress

from store.alerts import alert_view, alerts, outbox
from store.clock import MINUTE, SECOND
from store.db.database import Connection, Row, in_slices
from store.services import Services
from store.settings import webhooks
from workers.notify import routing
from workers.notify.channels.registry import channel_for

MAX_ALERTS_PER_MESSAGE = 1000
STORM_WINDOW = 2 * MINUTE
MAX_DOUBLINGS = 4


def create_deliveries(services: Services) -> None:
    """Group notices by webhook, type and unit, and queue each group that has waited long enough."""
    now, groups = services.clock(), defaultdict(list)
    with services.database.read() as connection:
        off_duty = routing.off_duty_ids(connection, now)
        for notice in outbox.notices_ready_to_group(connection, off_duty):
            groups[notice.webhook_id, notice.type, notice.unit].append(notice)
        ready = [
            group
            for group in groups.values()
            if _send_time(connection, group[0], services.config.group_wait, now) <= now
        ]
    for group in ready:
        with suppress(outbox.AlreadyGrouped), services.database.write() as connection:
            _queue_group(connection, group, services.public_url, now)


def _send_time(connection: Connection, oldest: Row, wait_seconds: float, now: int) -> int:
    """When the group that begins with the notice `oldest` stops waiting for more notices.

    The alerts of an alert storm are detected over many observations. So each message of several
    alerts within `STORM_WINDOW` doubles the wait.
    """
    if not wait_seconds:
        return oldest.created_at
    doublings = min(
        outbox.count_grouped_messages(connection, oldest, now - STORM_WINDOW), MAX_DOUBLINGS
    )
    return oldest.created_at + (round(wait_seconds * SECOND) << doublings)


def _queue_group(connection: Connection, group: list[Row], public_url: str, now: int) -> None:
    """Split a group into as many deliveries as its receiver needs, earliest onset first."""
    webhook = webhooks.lock(connection, group[0].webhook_id)
    if not (webhook and webhook.enabled):
        return
    channel, unit = channel_for(webhook.format), group[0].unit
    notice_by_alert = {notice.alert_id: notice for notice in group}
    rows = alerts.by_ids(connection, list(notice_by_alert))
    rows.sort(key=lambda alert: (alert.onset, alert.series))
    views = [alert_view.view(row, public_url) for row in rows]
    parts = [
        [notice_by_alert[alert["id"]] for alert in part]
        for batch in in_slices(views, MAX_ALERTS_PER_MESSAGE)
        for part in channel.split(unit, list(batch), webhook.most_bytes)
    ]
    # The parts are dated one microsecond apart, up to `now`, so that they are sent in order.
    for offset, part in enumerate(parts, 1 - len(parts)):
        outbox.group_notices(connection, part, public_url, now + offset)
