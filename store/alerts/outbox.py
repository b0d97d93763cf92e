"""The outbox. A notice is written with the change that causes it; notices become deliveries."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from store.alerts.alert_view import view
from store.alerts.incidents import incidents
from store.clock import HOUR
from store.db.database import Row, in_slices, insert, new_id, select_in
from store.db.key_filters import within_unit
from store.db.tables import alerts, deliveries, notices, webhooks
from store.db.tables import told as told_table

RAISED, ACKNOWLEDGED, RESOLVED = "alert.raised", "alert.acknowledged", "alert.resolved"
PING, REFRESH = "webhook.test", "alert.refreshed"
PENDING, DELIVERED, FAILED = "pending", "delivered", "failed"
RENOTIFY_AFTER = HOUR  # from a message's failure, so that a dead receiver is not hammered
_NOTIFIED = sa.select(notices.c.webhook_id, notices.c.alert_id, notices.c.unit).distinct()
_NOTIFIED = _NOTIFIED.where(notices.c.type == RAISED, ~notices.c.is_lost)


class AlreadyGrouped(Exception):
    """Another worker made a delivery of these notices first."""


def raised_notice(webhook: Row, alert_id: str, series: str, now: int) -> dict[str, Any]:
    """A first notice. The root's webhooks hear of each top-level unit in a message of its own."""
    unit = webhook.unit or (series.partition("/")[0] if "/" in series else "")
    return {
        "webhook_id": webhook.id,
        "alert_id": alert_id,
        "type": RAISED,
        "unit": unit,
        "created_at": now,
    }


def add_follow_up_notices(
    connection: sa.Connection, alert_ids: Sequence[str], type_: str, now: int
) -> None:
    """Add a notice for each webhook that was told of these alerts."""
    told = select_in(connection, _NOTIFIED, notices.c.alert_id, alert_ids)
    insert(
        connection, notices, [{**row._asdict(), "type": type_, "created_at": now} for row in told]
    )


def add_delivery(
    connection: sa.Connection,
    webhook_id: str,
    type_: str,
    unit: str,
    alert_views: list[dict[str, Any]],
    now: int,
    incident: dict[str, Any] | None = None,
) -> str:
    id_ = new_id("msg")
    row = {"id": id_, "webhook_id": webhook_id, "type": type_, "unit": unit, "alerts": alert_views}
    state = {
        "status": PENDING,
        "size": len(alert_views),
        "tries": 0,
        "created_at": now,
        "due_at": now,
    }
    insert(connection, deliveries, [row | state | {"incident": incident}])
    return id_


def group_notices(
    connection: sa.Connection, group: Sequence[Row], public_url: str, now: int
) -> None:
    """Make one delivery, earliest onset first, of notices alike in webhook, type and unit."""
    rows = select_in(connection, alerts.select(), alerts.c.id, [row.alert_id for row in group])
    told = [view(row, public_url) for row in sorted(rows, key=lambda a: (a.onset, a.series))]
    first = group[0]
    id_ = add_delivery(connection, first.webhook_id, first.type, first.unit, told, now)
    claim = notices.update().where(notices.c.delivery_id.is_(None)).values(delivery_id=id_)
    for some in in_slices([row.id for row in group]):
        if connection.execute(claim.where(notices.c.id.in_(some))).rowcount != len(some):
            raise AlreadyGrouped


def flush_series(connection: sa.Connection, series_id: int, public_url: str, now: int) -> None:
    """Make deliveries of a series' waiting notices at once, before its alerts are deleted.

    With the notices goes what keeps an alert's end behind its beginning, so a beginning that is
    still undelivered is withdrawn.
    """
    own = sa.select(notices.c.delivery_id).join(alerts).where(alerts.c.series_id == series_id)
    key = connection.scalar(
        sa.select(alerts.c.series).where(alerts.c.series_id == series_id).limit(1)
    )
    behind = (
        deliveries.c.status == PENDING,
        deliveries.c.type != RESOLVED,
        deliveries.c.id.in_(own),
    )
    for delivery in connection.execute(deliveries.select().where(*behind)).all():
        kept = [alert for alert in delivery.alerts if alert["series"] != key]
        left = {"alerts": kept, "size": len(kept)} if kept else {"status": FAILED, "due_at": None}
        connection.execute(deliveries.update().where(deliveries.c.id == delivery.id).values(left))
    query = notices.select().join_from(notices, alerts).join_from(notices, webhooks)
    query = query.where(alerts.c.series_id == series_id, webhooks.c.enabled)
    waiting = connection.execute(
        query.where(notices.c.delivery_id.is_(None)).order_by(notices.c.id)
    )
    for place, row in enumerate(waiting.all()):
        group_notices(connection, [row], public_url, now + place)


def disable_webhook(connection: sa.Connection, webhook_id: str) -> None:
    """Stop sending to a webhook. What was on its way stays in the log, as failed."""
    connection.execute(webhooks.update().where(webhooks.c.id == webhook_id).values(enabled=False))
    waiting = (deliveries.c.webhook_id == webhook_id, deliveries.c.status == PENDING)
    failing = deliveries.update().where(*waiting).values(status=FAILED, due_at=None)
    mark_notices_lost(
        connection, connection.scalars(failing.returning(deliveries.c.id)).all(), None
    )


def mark_notices_lost(
    connection: sa.Connection, delivery_ids: Sequence[str], recheck_at: int | None
) -> None:
    """These deliveries have failed, so their notices were not told, and no end may follow them."""
    marking = notices.update().values(is_lost=True).returning(notices.c.alert_id)
    ids = sorted(
        {id_ for (id_,) in select_in(connection, marking, notices.c.delivery_id, delivery_ids)}
    )
    first = notices.alias("first")
    has_begun = sa.exists().where(
        first.c.alert_id == notices.c.alert_id,
        first.c.webhook_id == notices.c.webhook_id,
        first.c.type == RAISED,
        ~first.c.is_lost,
    )
    orphans = notices.delete().where(notices.c.delivery_id.is_(None), ~has_begun)
    for some in in_slices(ids):
        connection.execute(orphans.where(notices.c.alert_id.in_(some)))
        if recheck_at is not None:
            sooner = alerts.c.recheck_at.is_(None) | (alerts.c.recheck_at > recheck_at)
            waiting = alerts.update().where(alerts.c.id.in_(some), sooner)
            connection.execute(waiting.values(recheck_at=recheck_at))


def redeliver(connection: sa.Connection, delivery_id: str, now: int) -> None:
    """With a fresh day of retries. If an alert in it has ended meanwhile, its end follows."""
    again = {"status": PENDING, "tries": 0, "due_at": now}
    connection.execute(deliveries.update().where(deliveries.c.id == delivery_id).values(again))
    own = notices.c.delivery_id == delivery_id
    connection.execute(notices.update().where(own).values(is_lost=False))
    told = alerts.c.id.in_(sa.select(notices.c.alert_id).where(own))
    connection.execute(alerts.update().where(told).values(recheck_at=now))


def cancel_backoff(connection: sa.Connection, webhook: Row, now: int, claimed_until: int) -> None:
    """Its receiver may well answer now, so what is backing off need wait no longer."""
    backing_off = (deliveries.c.webhook_id == webhook.id, deliveries.c.due_at > claimed_until)
    connection.execute(deliveries.update().where(*backing_off).values(due_at=now))


def enable_webhook(connection: sa.Connection, webhook: Row, now: int) -> None:
    """Send to a webhook again, beginning with what it has missed."""
    connection.execute(webhooks.update().where(webhooks.c.id == webhook.id).values(enabled=True))
    schedule_catch_up(connection, webhook, now)


def schedule_catch_up(connection: sa.Connection, webhook: Row, now: int) -> None:
    """A webhook has come, gone or changed: see who is owed what is open within its unit.

    Whoever changed it holds `incidents.lock`, so no alert is being raised unseen.
    """
    if webhook.per == "alert":
        is_open = (
            alerts.c.status == "open",
            alerts.c.notify,
            within_unit(alerts.c.series, webhook.unit),
        )
        lost = sa.select(notices.c.alert_id).where(
            notices.c.webhook_id == webhook.id, notices.c.is_lost
        )
        for which in (sa.and_(*is_open), alerts.c.id.in_(lost)):
            connection.execute(alerts.update().where(which).values(recheck_at=now))
        return
    t = told_table.c
    failed = sa.select(deliveries.c.id).filter_by(webhook_id=webhook.id, status=FAILED)
    is_unfinished = (t.status != "resolved") | t.delivery_id.in_(failed)
    own = told_table.update().where(t.webhook_id == webhook.id, is_unfinished).values(retry_at=now)
    incidents.request_review(connection, connection.scalars(own.returning(t.incident_id)), now)
    incidents.request_review_of_open(connection, webhook.unit, now)
