"""The next message that each receiver is owed about an incident, given what it has had."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import sqlalchemy as sa

from store.alerts import outbox
from store.db.database import Row, upsert
from store.db.tables import deliveries, told

MAX_ALERTS_PER_MESSAGE = 10  # alerts in a message
Json = dict[str, Any]


class Audience(NamedTuple):
    webhooks_by_unit: dict[str, list[Row]]  # every enabled receiver of incidents, by unit
    recipients: list[Row]  # those that are to hear its news now


def _next(had: Json | None, pages: int, status: str, hears: bool) -> str | None:
    """The type of the next message."""
    if hears and had is None:
        return "opened"
    if had is None:
        return None
    if had["pages"] < pages and (hears or status != "resolved"):
        return "updated"
    return status if status not in ("open", had["status"]) else None


def notify(
    connection: sa.Connection,
    incident: Row,
    audience: Audience,
    describe: Callable[[], Json],
    now: int,
) -> int | None:
    """Send each receiver one message at most: its outcome asks for the next review.

    Return when a failed one may be tried afresh.
    """
    if not any(audience.webhooks_by_unit.values()):
        return None
    query = sa.select(told, deliveries.c.status.label("outcome"))
    query = query.outerjoin_from(told, deliveries, deliveries.c.id == told.c.delivery_id)
    rows = {
        r.webhook_id: r for r in connection.execute(query.where(told.c.incident_id == incident.id))
    }
    hearing, describe, retries = {w.id for w in audience.recipients}, cache(describe), []
    enabled = {webhook.id for own in audience.webhooks_by_unit.values() for webhook in own}
    for webhook_id in sorted((hearing | rows.keys()) & enabled):
        row = rows.get(webhook_id)
        if row and row.outcome == outbox.PENDING:
            continue
        has_failed = row and row.outcome == outbox.FAILED
        had = (row.before if has_failed else row.sent) if row else None
        view = describe()
        verb = _next(had, incident.pages, view["status"], webhook_id in hearing)
        if verb and row and has_failed and row.retry_at > now:
            retries.append(row.retry_at)
        elif verb:
            _send(connection, webhook_id, incident, view, verb, had, now)
    return min(retries, default=None)


def _send(
    connection: sa.Connection,
    webhook_id: str,
    incident: Row,
    view: Json,
    verb: str,
    had: Json | None,
    now: int,
) -> None:
    if incident.merged_into:
        summary = f"It has become part of the incident {incident.merged_into}."
        view = view | {"summary": summary, "resolution": "merged"}
    if had and not view["alert_count"]:
        view = view | dict(zip(("priority", "tone"), had["grade"], strict=True))
    # After news, its end or its taking is told in a message of its own.
    status = verb if verb in ("acknowledged", "resolved") else "open"
    if verb == "updated" and had and had["status"] == view["status"] == "acknowledged":
        status = "acknowledged"
    sent = {"pages": incident.pages, "status": status, "grade": [view["priority"], view["tone"]]}
    body: Json = view | {"merged_into": incident.merged_into, "was": had and [had["grade"]]}
    type_, alerts = f"incident.{verb}", body.pop("alerts")
    id_ = outbox.add_delivery(connection, webhook_id, type_, incident.unit, alerts, now, body)
    row = {"webhook_id": webhook_id, "incident_id": incident.id, "delivery_id": id_}
    state = {"status": status, "sent": sent, "before": had, "retry_at": now + outbox.RENOTIFY_AFTER}
    upsert(connection, told, [row | state])
