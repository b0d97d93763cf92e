"""Gathering notices into messages, so that one cause sends one notification."""

from collections import defaultdict
from contextlib import suppress

import sqlalchemy as sa

from store.alerts import alerts, outbox
from store.alerts.alert_view import view
from store.clock import MINUTE, SECOND
from store.db.database import Row, in_slices
from store.db.tables import deliveries, notices, webhooks
from store.services import Services
from store.settings import webhooks as settings_webhooks
from workers.notify.channels import payloads

MAX_ALERTS_PER_MESSAGE = 1000
STORM_WINDOW = 2 * MINUTE
MAX_DOUBLINGS = 4

_earlier = notices.alias("earlier")
# A receiver hears of an alert's end only after it has had, or can never have, its beginning.
_IS_BEHIND = (
    sa.select(_earlier.c.id)
    .outerjoin_from(_earlier, deliveries, deliveries.c.id == _earlier.c.delivery_id)
    .where(
        _earlier.c.alert_id == notices.c.alert_id,
        _earlier.c.webhook_id == notices.c.webhook_id,
        _earlier.c.id < notices.c.id,
        sa.or_(_earlier.c.delivery_id.is_(None), deliveries.c.status == outbox.PENDING),
    )
    .exists()
)
_WAITING = (
    notices.select()
    .join(webhooks)
    .where(webhooks.c.enabled, notices.c.delivery_id.is_(None), ~_IS_BEHIND)
    .order_by(notices.c.id)
)


def _wait(connection: sa.Connection, first: Row, seconds: float, now: int) -> int:
    """A storm is detected over many observations, so each grouped message doubles the next wait."""
    if not seconds:
        return 0
    second = deliveries.c.created_at // SECOND  # the parts of one message count once
    recent = sa.select(sa.func.count(second.distinct())).where(
        deliveries.c.webhook_id == first.webhook_id,
        deliveries.c.created_at > now - STORM_WINDOW,
        deliveries.c.type == first.type,
        deliveries.c.unit == first.unit,
        deliveries.c.size > 1,
    )
    return round(seconds * SECOND) << min(connection.scalar(recent) or 0, MAX_DOUBLINGS)


def create_deliveries(services: Services) -> None:
    now, groups = services.clock(), defaultdict(list)
    with services.database.read() as connection:
        for row in connection.execute(_WAITING):
            groups[row.webhook_id, row.type, row.unit].append(row)
        wait = services.config.group_wait
        ready = [
            g
            for g in groups.values()
            if g[0].created_at + _wait(connection, g[0], wait, now) <= now
        ]
    for members in ready:
        with suppress(outbox.AlreadyGrouped), services.database.write() as connection:
            _gather(connection, members, services.public_url, now)


def _gather(connection: sa.Connection, members: list[Row], public_url: str, now: int) -> None:
    """As many messages as the receiver needs, earliest onset first."""
    webhook = settings_webhooks.lock(connection, members[0].webhook_id)
    if not (webhook and webhook.enabled):
        return
    notice_of = {notice.alert_id: notice for notice in members}
    rows = sorted(alerts.by_ids(connection, list(notice_of)), key=lambda a: (a.onset, a.series))
    parts = [
        [notice_of[alert["id"]] for alert in part]
        for some in in_slices(rows, MAX_ALERTS_PER_MESSAGE)
        for part in payloads.parts(webhook, members[0].unit, [view(a, public_url) for a in some])
    ]
    for place, part in enumerate(parts, 1 - len(parts)):  # a microsecond apart keeps their order
        outbox.group_notices(connection, part, public_url, now + place)
