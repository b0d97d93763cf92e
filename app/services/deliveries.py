"""The delivery log as a caller may see it, and sending a delivery again."""

from collections.abc import Sequence

from app.api.schemas import pagination
from app.api.schemas.deliveries import AttemptView, DeliveryDetail, DeliveryStatus, DeliveryView
from app.api.schemas.pagination import ResultPage
from app.services import webhooks
from app.services.access import Caller
from store.alerts import deliveries, outbox
from store.clock import rfc3339, rfc3339_or_none
from store.db.database import Connection, Row
from store.db.paging import Position
from store.errors import NotFound


def list_page(
    connection: Connection,
    caller: Caller,
    webhook_id: str | None,
    status: DeliveryStatus | None,
    after: Position | None,
    limit: int,
) -> ResultPage[DeliveryView]:
    """One page of the deliveries to the caller's webhooks, newest first."""
    if webhook_id is not None:
        webhooks.get_visible(connection, caller, webhook_id)
    rows = deliveries.log_entries(
        connection, caller.unit, webhook_id=webhook_id, status=status, after=after, limit=limit + 1
    )
    return pagination.build_page(
        rows, limit, lambda shown: _views(connection, shown), lambda row: (row.created_at, row.id)
    )


def detail(connection: Connection, caller: Caller, id_: str) -> DeliveryDetail:
    [view] = _views(connection, [_get_visible(connection, caller, id_)])
    content = deliveries.content(connection, id_)
    return {
        **view,
        "alerts": content.alerts,
        "incident": content.incident,
        "digest": content.digest,
    }


def redeliver(connection: Connection, caller: Caller, id_: str, now: int) -> DeliveryView:
    webhook_id = _get_visible(connection, caller, id_).webhook_id
    webhooks.check_enabled(webhooks.get_visible(connection, caller, webhook_id))
    outbox.redeliver(connection, id_, now)
    return _views(connection, [_get_visible(connection, caller, id_)])[0]


def of_alert(connection: Connection, alert_id: str, unit: str = "") -> list[DeliveryView]:
    """All messages about an alert to the webhooks within `unit`."""
    return _views(connection, deliveries.log_entries_of_alert(connection, alert_id, unit))


def of_incident(connection: Connection, id_: str, unit: str) -> list[DeliveryView]:
    """The latest message about an incident to each webhook within `unit`."""
    return _views(connection, deliveries.log_entries_of_incident(connection, id_, unit))


def _get_visible(connection: Connection, caller: Caller, id_: str) -> Row:
    row = deliveries.log_entry(connection, id_)
    if not row or not caller.can_access(row.webhook_unit):
        raise NotFound(f"there is no delivery {id_!r}")
    return row


def _views(connection: Connection, rows: Sequence[Row]) -> list[DeliveryView]:
    attempts = deliveries.attempts_by_delivery(connection, [row.id for row in rows])
    return [
        {
            "id": row.id,
            "webhook": row.webhook_id,
            "unit": row.webhook_unit,
            "format": row.format,
            "type": row.type,
            "size": row.size,
            "status": row.status,
            "created_at": rfc3339(row.created_at),
            "next_attempt_at": rfc3339_or_none(row.due_at),
            "attempts": [_attempt_view(attempt) for attempt in attempts[row.id]],
        }
        for row in rows
    ]


def _attempt_view(attempt: Row) -> AttemptView:
    return {
        "at": rfc3339(attempt.at),
        "status": attempt.status,
        "error": attempt.error,
        "seconds": round(attempt.seconds, 3),
    }
