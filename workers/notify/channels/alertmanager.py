"""Alerts and incidents for the v2 API of Prometheus Alertmanager.

Alertmanager holds a state, not a log of messages. It identifies an alert by its labels, and shows
it as firing until its `endsAt` has passed.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any
from urllib.parse import quote

import httpx

from store.alerts import outbox
from store.clock import MINUTE, rfc3339
from workers.notify.channels.channel import HttpChannel, Message
from workers.notify.channels.message_text import TEST_MESSAGE

API_PATH = "/api/v2/alerts"
FIRES_FOR = 15 * MINUTE  # after the last refresh
SEVERITIES = {"low": "info", "medium": "warning", "high": "critical"}  # the customary names
_ANNOTATED_FIELDS = (
    "summary", "kind", "status", "tone", "onset", "probability", "magnitude", "priority", "units",
    "description", "instructions", "incident",
)  # fmt: skip


class AlertmanagerChannel(HttpChannel):
    name = "alertmanager"
    label = "Alertmanager v2"
    wants_reminders = False  # Alertmanager repeats notifications itself
    needs_refresh = True  # otherwise it resolves the alert when `endsAt` passes
    needs_current_state = True  # it keeps what it got last, so a retry must not send an old state

    def check_url(self, url: str, allowed: Sequence[str]) -> str:
        """Accept Alertmanager's base URL or its API's URL, and return the API's."""
        parsed = httpx.URL(super().check_url(url, allowed))
        prefix = parsed.path.rstrip("/").removesuffix(API_PATH)
        return str(parsed.copy_with(path=quote(prefix) + API_PATH))

    def render(self, message: Message, now: int) -> list[dict[str, Any]]:
        if message.type == outbox.PING:
            return [
                {
                    "labels": {"alertname": "AlgedonicTest", "severity": "info"},
                    "annotations": {"summary": TEST_MESSAGE},
                    "endsAt": rfc3339(now + MINUTE),
                }
            ]
        subjects: list[Mapping[str, Any]] = (
            [message.incident]
            if message.incident
            else [*message.alerts, *message.refreshed_incidents]
        )
        return [entry for subject in subjects for entry in _entries(message.type, subject, now)]


def _entries(type_: str, subject: Mapping[str, Any], now: int) -> list[dict[str, Any]]:
    """The Alertmanager alerts for one of our alerts or incidents.

    Priority and tone are labels, so a change in either makes a new alert in Alertmanager. There
    is therefore also one entry that ends the alert for each earlier pair of priority and tone.
    """
    started = subject["raised_at"] or rfc3339(now)
    ended = max(subject["resolved_at"] or rfc3339(now), started, key=datetime.fromisoformat)
    # Good news fires only in its first message, and then expires.
    is_first_message = type_ in (outbox.RAISED, "incident.opened")
    is_firing = subject["status"] != "resolved" and (
        subject["tone"] != "pleasure" or is_first_message
    )
    current = [subject.get("priority"), subject["tone"]]
    endings = [(earlier, ended) for earlier in subject.get("was") or () if earlier != current]
    endings.append((current, rfc3339(now + FIRES_FOR) if is_firing else ended))
    annotations = {
        name: str(subject[name]) for name in _ANNOTATED_FIELDS if subject.get(name) is not None
    }
    return [
        {
            "labels": _identifying_labels(subject)
            | {"severity": SEVERITIES[priority or "medium"], "tone": tone},
            "annotations": annotations,
            "startsAt": started,
            "endsAt": ends_at,
            "generatorURL": subject["url"],
        }
        for (priority, tone), ends_at in endings
    ]


def _identifying_labels(subject: Mapping[str, Any]) -> dict[str, str]:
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
