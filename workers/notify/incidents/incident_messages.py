"""Queues the next message that each receiver needs about an incident, given what it was sent."""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal, NamedTuple, TypeAlias, cast

from store.alerts import outbox
from store.alerts.incidents import sent_messages
from store.alerts.incidents.sent_messages import ReceiverState
from store.alerts.records import IncidentMessage, IncidentRow, IncidentView, Status
from store.db.database import Connection, Row
from workers.notify import routing

MAX_ALERTS_PER_MESSAGE = 10

_MessageType: TypeAlias = Literal["opened", "updated", "acknowledged", "resolved"]


class Audience(NamedTuple):
    """The webhooks that may get a message about an incident."""

    webhooks_by_unit: dict[str, list[Row]]  # every enabled webhook for incidents
    recipients: list[Row]  # the webhooks that should be paged now


def notify(
    connection: Connection,
    incident: IncidentRow,
    audience: Audience,
    describe: Callable[[], IncidentView],
    now: int,
) -> int | None:
    """Queue at most one message for each receiver. `describe` is called only if it is needed.

    One is enough, because the end of each delivery requests another review. Return the earliest
    time at which a failed message may be sent again, if there is one.
    """
    if not any(audience.webhooks_by_unit.values()):
        return None
    last_messages = sent_messages.by_webhook(connection, incident.id)
    recipient_ids = {webhook.id for webhook in audience.recipients}
    enabled = {
        webhook.id: webhook for level in audience.webhooks_by_unit.values() for webhook in level
    }
    describe, retry_times = cache(describe), []
    for webhook_id in sorted((recipient_ids | last_messages.keys()) & enabled.keys()):
        last = last_messages.get(webhook_id)
        if last is None:
            known, not_before = None, now
        elif last.outcome == outbox.PENDING:
            continue
        elif last.outcome == outbox.FAILED:
            known, not_before = last.before, last.retry_at
        else:
            known, not_before = last.sent, now
        view = describe()
        is_recipient = webhook_id in recipient_ids
        wants_low = routing.accepts_priority(enabled[webhook_id], "low")
        pages = incident.pages if wants_low else incident.last_urgent_page
        type_ = _next_message_type(known, pages or 0, view["status"], is_recipient)
        if type_ and not_before > now:
            retry_times.append(not_before)
        elif type_:
            _queue_message(connection, webhook_id, incident, view, type_, known, now)
    return min(retry_times, default=None)


def _next_message_type(
    known: ReceiverState | None, pages: int, status: Status, is_recipient: bool
) -> _MessageType | None:
    """What to send a receiver that knows `known`, or None if it is up to date."""
    if known is None:
        return "opened" if is_recipient else None
    if known["pages"] < pages and (is_recipient or status != "resolved"):
        return "updated"
    if status != "open" and known["status"] not in (status, "resolved"):
        return status
    return None


def _queue_message(
    connection: Connection,
    webhook_id: str,
    incident: IncidentRow,
    view: IncidentView,
    type_: _MessageType,
    known: ReceiverState | None,
    now: int,
) -> None:
    fields: dict[str, Any] = {**view, "merged_into": incident.merged_into}
    fields["was"] = [known["grade"]] if known else None
    alert_views = fields.pop("alerts")
    if incident.merged_into:
        fields["summary"] = f"This incident was merged into the incident {incident.merged_into}."
        fields["resolution"] = "merged"
    elif type_ in ("opened", "updated") and incident.reason != "reminded":
        fields["summary"] += _ended_cause(view)
    if known and not view["alert_count"]:  # with no alerts left, keep what the receiver was sent
        fields["priority"], fields["tone"] = known["grade"]
    message = cast(IncidentMessage, fields)

    delivery_id = outbox.add_delivery(
        connection, webhook_id, f"incident.{type_}", incident.unit, alert_views, now, message
    )
    sent: ReceiverState = {
        "pages": incident.pages or 0,
        "status": _status_after(type_, known, view["status"]),
        "grade": [message["priority"], message["tone"]],
    }
    retry_at = now + outbox.RENOTIFY_AFTER
    sent_messages.save(connection, webhook_id, incident.id, delivery_id, sent, known, retry_at)


def _ended_cause(view: IncidentView) -> str:
    """A page names its cause, even one that has ended and so is not in the incident's sentence."""
    paged = [alert for alert in view["alerts"] if alert.get("paged_at")]
    cause = max(paged, key=lambda alert: alert.get("paged_at") or "", default=None)
    if cause and cause["status"] == "resolved" != view["status"]:
        return f" This has already ended: {cause['summary']}"
    return ""


def _status_after(type_: _MessageType, known: ReceiverState | None, status: Status) -> str:
    """The status that a receiver is considered to know after a message of this type.

    A page counts as "open", so that an acknowledgement or a resolution follows in its own message.
    """
    if type_ in ("acknowledged", "resolved"):
        return type_
    if type_ == "updated" and known and known["status"] == status == "acknowledged":
        return "acknowledged"
    return "open"
