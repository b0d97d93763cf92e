"""The body of a message in each webhook format."""

from datetime import datetime
from typing import Any, Literal, TypeAlias

from store import outbox
from store.clock import MINUTE, rfc3339
from store.database import Row

Format: TypeAlias = Literal["algedonic", "slack", "alertmanager"]
Alert: TypeAlias = dict[str, Any]

SLACK_LINES = 15
# Alertmanager resolves an alert by itself once `endsAt` passes, so firing ones are sent again.
REFRESH_EVERY, FIRES_FOR = MINUTE, 15 * MINUTE
_TEST = "This is a test from Algedonic: the webhook works."


def render(format_: str, delivery: Row, alerts: list[Alert], now: int) -> Any:
    if format_ == "slack":
        return _slack(delivery, alerts)
    if format_ == "alertmanager":
        return _alertmanager(delivery, alerts, now)
    data = {"unit": delivery.unit, "alerts": alerts}
    return {"type": delivery.type, "timestamp": rfc3339(delivery.created_at), "data": data}


def _escape(text: str) -> str:
    """Slack reads angle brackets as links and mentions."""
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _slack(delivery: Row, alerts: list[Alert]) -> dict[str, Any]:
    if delivery.type == outbox.PING:
        return {"text": _TEST}
    verb = delivery.type.partition(".")[2]
    if verb == "raised" and all(alert["escalations"] for alert in alerts):
        verb = "escalated"
    count = "Alert" if len(alerts) == 1 else f"{len(alerts)} alerts"
    lines = [_escape(f"{count} {verb}" + (f" in {delivery.unit}" if delivery.unit else ""))]
    for alert in alerts[:SLACK_LINES]:
        who = alert["resolved_by"] or alert["acknowledged_by"]
        detail = ", ".join(filter(None, (alert["resolution"], who and f"by {who}")))
        text = alert["summary"] + (f" ({detail})" if detail and verb != "raised" else "")
        lines.append(f"• {_escape(text)} {_escape(alert['url'])}")
    if len(alerts) > SLACK_LINES:
        lines.append(f"and {len(alerts) - SLACK_LINES} more")
    return {"text": "\n".join(lines), "mrkdwn": False, "unfurl_links": False}


def _alertmanager(delivery: Row, alerts: list[Alert], now: int) -> list[dict[str, Any]]:
    if delivery.type == outbox.PING:
        labels = {"alertname": "AlgedonicTest", "severity": "info"}
        return [
            {"labels": labels, "annotations": {"summary": _TEST}, "endsAt": rfc3339(now + MINUTE)}
        ]
    changing = ("summary", "kind", "status", "tone", "onset", "probability", "magnitude")
    return [
        {
            # Labels are the alert's identity, so nothing that is refined later may be one.
            "labels": {
                "alertname": "AlgedonicNoData" if alert["kind"] == "no_data" else "AlgedonicChange",
                "alert_id": alert["id"],
                "series": alert["series"],
                "unit": alert["series"].rpartition("/")[0] or alert["series"],
            },
            "annotations": {name: str(alert[name]) for name in changing if alert[name] is not None},
            "startsAt": alert["raised_at"],
            "endsAt": max(alert["resolved_at"], alert["raised_at"], key=datetime.fromisoformat)
            if alert["resolved_at"]
            else rfc3339(now + FIRES_FOR),
            "generatorURL": alert["url"],
        }
        for alert in alerts
    ]
