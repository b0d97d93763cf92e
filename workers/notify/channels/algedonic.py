"""The default format: alerts and incidents with the same fields as in the API."""

from typing import Any

from store.alerts.records import AlertView, DigestMessage, IncidentMessage
from store.clock import rfc3339
from workers.notify.channels import digest_text
from workers.notify.channels.channel import ENVELOPE_BYTES, HttpChannel, Message, encode

MAX_BYTES = 20_000  # the size that Standard Webhooks recommends


class AlgedonicChannel(HttpChannel):
    name = "algedonic"
    label = "Algedonic (signed JSON)"
    max_bytes = MAX_BYTES
    accepts_digests = True

    def render(self, message: Message, now: int) -> dict[str, Any]:
        data: dict[str, Any] = {"unit": message.unit}
        if message.incident:
            data["incident"] = _incident(message.incident, message.unit, message.alerts)
        elif message.digest:
            data["digest"] = _digest(message.digest, message.unit)
        else:
            data["alerts"] = message.alerts
        return {"type": message.type, "timestamp": rfc3339(message.created_at), "data": data}


def _digest(digest: DigestMessage, unit: str) -> dict[str, Any]:
    """The digest's public fields, and as many of its worst entries as fit in the message."""
    for version in digest_text.longest_first(digest):
        if len(encode([version, unit])) <= MAX_BYTES - ENVELOPE_BYTES:
            break
    return {name: value for name, value in version.items() if name != "last_event"}


def _incident(incident: IncidentMessage, unit: str, alerts: list[AlertView]) -> dict[str, Any]:
    """The incident's public fields, and as many of its first alerts as fit in the message."""
    fields = {name: value for name, value in incident.items() if name != "was"}
    room = MAX_BYTES - ENVELOPE_BYTES - len(encode([fields, unit]))
    shown = [alert for count, alert in enumerate(alerts, 1) if len(encode(alerts[:count])) <= room]
    return fields | {"alerts": shown}
