"""From a delivery to what a person reads."""

import logging
from datetime import datetime

import numpy as np

from store.alerts import outbox
from store.clock import SECOND, from_datetime
from store.db.database import Row
from store.services import Services
from store.settings.settings_tree import SettingsTree
from store.timeseries import points, series_registry
from workers.notify.channels import apprise_client, incident_chart, payloads
from workers.notify.channels.http_sender import SendResult
from workers.notify.channels.payloads import Alert

log = logging.getLogger(__name__)

MAX_STRIPS, OBSERVATIONS_BEFORE, OBSERVATIONS_AFTER = (
    4,
    150,
    2000,
)  # series; and observations of each, about its onset
TRIES_WITH_A_CHART = 3  # after which the words go alone, in case it is the picture that is refused


def _message(delivery: Row) -> apprise_client.AppriseMessage:
    if delivery.type == outbox.PING:
        return apprise_client.AppriseMessage("Algedonic", [payloads.TEST], None, "info")
    incident = delivery.incident
    title, lines = payloads.incident_text(delivery.type, incident, delivery.alerts)
    mood = {"high": "failure", "medium": "warning"}.get(incident["priority"], "info")
    is_over = delivery.type == "incident.resolved" or incident["tone"] == "pleasure"
    return apprise_client.AppriseMessage(
        title, lines, incident["url"], "success" if is_over else mood
    )


def _chart(services: Services, alerts: list[Alert]) -> bytes | None:
    onsets: dict[str, list[int]] = {}
    for alert in alerts:
        onsets.setdefault(alert["series"], []).append(
            from_datetime(datetime.fromisoformat(alert["onset"]))
        )
    if not (keys := list(onsets)[:MAX_STRIPS]):
        return None
    start = onsets[keys[0]][0] - round(
        OBSERVATIONS_BEFORE * max(alerts[0]["interval"], 1e-3) * SECOND
    )
    strips = []
    with services.database.read() as connection:
        tree = SettingsTree().refresh(connection)
        rows = {row.key: row for row in series_registry.by_keys(connection, keys)}
        for key in filter(rows.__contains__, keys):
            settings = tree.effective("series", key)
            own = services.history.read(
                connection, rows[key], OBSERVATIONS_BEFORE + OBSERVATIONS_AFTER, start
            )
            own = points.with_counter_rates(points.without_missing(own, settings["missing"]))
            name = f"{key} ({settings['units']})" if settings["units"] else key
            observed = np.ascontiguousarray(own["time"]), np.ascontiguousarray(own["value"])
            strips += [incident_chart.Strip(name, *observed, onsets[key])] if len(own) else []
    return (
        incident_chart.draw(strips, tree.effective("series", keys[0])["timezone"])
        if strips
        else None
    )


def send(services: Services, url: str, delivery: Row) -> SendResult:
    def chart() -> bytes | None:
        is_news = delivery.type in ("incident.opened", "incident.updated")
        if not is_news or delivery.tries >= TRIES_WITH_A_CHART:
            return None
        try:
            return _chart(services, delivery.alerts)
        except Exception:  # the words matter more
            log.exception("the chart of %s could not be drawn", delivery.id)
            return None

    return apprise_client.send(url, _message(delivery), chart, services.config.webhook_timeout)
