"""The body of a message in each webhook format."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal, TypeAlias

from store.alerts import outbox
from store.clock import MINUTE, rfc3339
from store.db.database import Row

Format: TypeAlias = Literal["algedonic", "slack", "alertmanager", "apprise"]
Alert: TypeAlias = dict[str, Any]

SLACK_LINES = 15
# Discord, the strictest of the Slack-compatible, takes 2,000 characters. Standard Webhooks advises
# 20 kB, and Alertmanager sets no limit.
SLACK_LENGTH, MOST_BYTES, ENVELOPE = 2000, 20_000, 200
LONGEST_ADVICE = 500  # characters, in a chat
# Alertmanager resolves an alert by itself once `endsAt` passes, so firing ones are sent again.
REFRESH_EVERY, FIRES_FOR = MINUTE, 15 * MINUTE
TEST = "This is a test from Algedonic: messages get through."
SEVERITIES = {"low": "info", "medium": "warning", "high": "critical"}  # as Alertmanager's users say
_ANNOTATED = (
    "summary", "kind", "status", "tone", "onset", "probability", "magnitude", "priority", "units",
    "description", "instructions", "incident",
)  # fmt: skip
_VERBS = {"opened": "Incident", "updated": "Incident has grown worse"}
_REASONS = {"reopened": "Incident is open again", "reminded": "Incident is still open"}


def encode(body: Any) -> str:
    return json.dumps(body, separators=(",", ":"))


def parts(webhook: Row, unit: str, alerts: list[Alert]) -> Iterator[list[Alert]]:
    """Cut alerts into messages that each fit the receiver. One alone is never too many."""
    most = webhook.most_bytes or (MOST_BYTES if webhook.format == "algedonic" else 2**40)
    part: list[Alert] = []
    size = ENVELOPE + len(encode(unit))
    for alert in alerts:
        size += (own := len(encode(alert)) + 1)
        is_full = size > most or (
            webhook.format == "slack" and not _fits_chat(unit, [*part, alert])
        )
        if part and is_full:
            yield part
            part, size = [], ENVELOPE + len(encode(unit)) + own
        part.append(alert)
    yield part


def _fits_chat(unit: str, alerts: list[Alert]) -> bool:
    lines = [
        unit,
        *(_line(alert, "resolved") for alert in alerts),
        *advice_lines(alerts, LONGEST_ADVICE),
    ]
    return len(alerts) <= SLACK_LINES and _length(_escape("\n".join(lines))) < SLACK_LENGTH - 60


def _length(text: str) -> int:
    """As JavaScript counts it."""
    return len(text.encode("utf-16-le", "replace")) // 2


def truncate(text: str, max_length: int) -> str:
    kept = text.encode("utf-16-le", "replace")[: 2 * (max_length - 1)].decode("utf-16-le", "ignore")
    return text if _length(text) <= max_length else kept + "…"


def render(format_: str, delivery: Row, alerts: list[Alert], now: int) -> Any:
    if format_ == "slack":
        return _slack(delivery, alerts)
    if format_ == "alertmanager":
        return _alertmanager(delivery, alerts, now)
    data: dict[str, Any] = {"unit": delivery.unit, "alerts": alerts}
    if delivery.incident:
        told = {name: value for name, value in delivery.incident.items() if name != "was"}
        room = MOST_BYTES - ENVELOPE - len(encode([told, delivery.unit]))
        shown = [a for n, a in enumerate(alerts, 1) if len(encode(alerts[:n])) <= room]
        data = {"unit": delivery.unit, "incident": told | {"alerts": shown}}
    return {"type": delivery.type, "timestamp": rfc3339(delivery.created_at), "data": data}


def advice_lines(alerts: list[Alert], max_length: int = 4000) -> list[str]:
    """What the settings of these alerts' series say to whoever is told, each thing once."""
    lines: dict[str, str] = {}
    for alert in alerts:
        for name, lead in (("description", "About"), ("instructions", "What to do for")):
            if text := alert.get(name):
                lines.setdefault(text, f"{lead} {alert['series']}: {truncate(text, max_length)}")
    return list(lines.values())


def incident_text(type_: str, incident: Alert, alerts: list[Alert]) -> tuple[str, list[str]]:
    """A heading, and lines for a person to read."""
    verb, unit = type_.partition(".")[2], incident["unit"]
    title = _VERBS.get(verb, f"Incident {verb}")
    if verb == "opened" and incident["escalations"]:
        title = "Incident escalated"
    elif verb == "updated":
        title = _REASONS.get(incident["reason"], title)
    title += f"{f' in {unit}' if unit else ''} ({incident['priority']} priority)"
    who = incident["resolved_by"] or incident["acknowledged_by"]
    detail = ", ".join(filter(None, (incident["resolution"], who and f"by {who}")))
    if verb in _VERBS:
        return title, [incident["summary"], *advice_lines(alerts)]
    return title, [incident["summary"] + (f" ({detail})" if detail else "")]


def _escape(text: str) -> str:
    """Slack reads angle brackets as links and mentions."""
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _slack(delivery: Row, alerts: list[Alert]) -> dict[str, Any]:
    if delivery.type == outbox.PING:
        return {"text": TEST}
    if incident := delivery.incident:
        title, lines = incident_text(delivery.type, incident, alerts)
        return _slack_message([title, *lines], incident["url"])
    verb = delivery.type.partition(".")[2]
    if verb == "raised" and all(alert["escalations"] for alert in alerts):
        verb = "escalated"
    if delivery.type == outbox.RAISED and all(alert.get("reminders") for alert in alerts):
        verb = "still open"
    count = "Alert" if len(alerts) == 1 else f"{len(alerts)} alerts"
    lines = [f"{count} {verb}" + (f" in {delivery.unit}" if delivery.unit else "")]
    lines += [_line(alert, verb) for alert in alerts]
    is_news = delivery.type == outbox.RAISED
    return _slack_message(lines + (advice_lines(alerts, LONGEST_ADVICE) if is_news else []))


def _line(alert: Alert, verb: str) -> str:
    who = alert["resolved_by"] or alert["acknowledged_by"]
    detail = ", ".join(filter(None, (alert["resolution"], who and f"by {who}")))
    text = alert["summary"] + (f" ({detail})" if detail and verb != "raised" else "")
    return f"• {text} {alert['url']}"


def _slack_message(lines: list[str], link: str = "") -> dict[str, Any]:
    end = _escape(f"\n{link}" if link else "")
    text = truncate(_escape("\n".join(lines)), SLACK_LENGTH - _length(end)) + end
    return {"text": text, "mrkdwn": False, "unfurl_links": False}


def _alertmanager(delivery: Row, alerts: list[Alert], now: int) -> list[dict[str, Any]]:
    if delivery.type == outbox.PING:
        labels = {"alertname": "AlgedonicTest", "severity": "info"}
        return [
            {"labels": labels, "annotations": {"summary": TEST}, "endsAt": rfc3339(now + MINUTE)}
        ]
    subjects = [delivery.incident] if delivery.incident else alerts
    return [entry for subject in subjects for entry in _entries(delivery, subject, now)]


def _identity(subject: Alert) -> dict[str, str]:
    if "series" not in subject:
        unit = {"unit": subject["unit"]} if subject["unit"] else {}
        return {"alertname": "AlgedonicIncident", "incident_id": subject["id"], **unit}
    series = subject["series"]
    return {
        "alertname": "AlgedonicNoData" if subject["kind"] == "no_data" else "AlgedonicChange",
        "alert_id": subject["id"],
        "series": series,
        "unit": series.rpartition("/")[0] or series,
    }


def _entries(delivery: Row, subject: Alert, now: int) -> list[dict[str, Any]]:
    """Labels are an alert's identity there, so a new priority or tone ends it under the old."""
    start, grade = subject["raised_at"] or rfc3339(now), [subject.get("priority"), subject["tone"]]
    over = max(subject["resolved_at"] or rfc3339(now), start, key=datetime.fromisoformat)
    is_announced = delivery.type in (outbox.RAISED, "incident.opened")
    fires = subject["status"] != "resolved" and (subject["tone"] != "pleasure" or is_announced)
    ends = [(old, over) for old in subject.get("was") or () if old != grade]
    ends.append((grade, rfc3339(now + FIRES_FOR) if fires else over))
    notes = {name: str(subject[name]) for name in _ANNOTATED if subject.get(name) is not None}
    return [
        {
            "labels": _identity(subject)
            | {"severity": SEVERITIES[level or "medium"], "tone": tone},
            "annotations": notes,
            "startsAt": start,
            "endsAt": end,
            "generatorURL": subject["url"],
        }
        for (level, tone), end in ends
    ]
