"""The last message that each webhook was sent about each incident (the table `told`)."""

from typing import Protocol, TypedDict

import sqlalchemy as sa

from store.db.database import Connection, Row, upsert
from store.db.tables import deliveries, told

_SELECT = (
    sa.select(told, deliveries.c.status.label("outcome"))
    .outerjoin_from(told, deliveries, deliveries.c.id == told.c.delivery_id)
    .where(told.c.incident_id == sa.bindparam("incident"))
)


class ReceiverState(TypedDict):
    """What a receiver knows about an incident once a message has arrived."""

    pages: int  # the incident's number of pages
    status: str
    grade: list[str]  # [priority, tone]


class SentMessage(Protocol):
    """A row of `told`, with the status of its delivery."""

    sent: ReceiverState  # what the receiver knows if the message arrived
    before: ReceiverState | None  # what it knows if the message failed
    outcome: str | None  # None once the delivery has been deleted from the log
    retry_at: int  # the earliest time for a new message, if this one fails


def by_webhook(connection: Connection, incident_id: str) -> dict[str, SentMessage]:
    rows: list[Row] = list(connection.execute(_SELECT, {"incident": incident_id}))
    return {row.webhook_id: row for row in rows}


def save(
    connection: Connection,
    webhook_id: str,
    incident_id: str,
    delivery_id: str,
    sent: ReceiverState,
    before: ReceiverState | None,
    retry_at: int,
) -> None:
    row = {
        "webhook_id": webhook_id,
        "incident_id": incident_id,
        "delivery_id": delivery_id,
        "status": sent["status"],
        "sent": sent,
        "before": before,
        "retry_at": retry_at,
    }
    upsert(connection, told, [row])
