"""Stores alerts of chosen priorities as a worker does, for tests that are not about detection."""

from store.alerts import alerts
from store.alerts.incidents import incidents
from store.settings.settings_tree import SettingsTree
from store.timeseries import series_registry
from workers.notify.escalation import alert_escalation


def store_alerts(plant, priorities, notify=True, one_incident=False):
    """Raise a step on each series in `priorities`, and return the alerts' ids by series."""
    now = plant.now
    with plant.services.database.write() as connection:
        incidents.lock(connection)
        series_registry.register(connection, list(priorities), now)
        series_ids = {row.key: row.id for row in series_registry.by_keys(connection, [*priorities])}
        step = {"kind": "step", "tone": "neutral", "before": 10.0, "after": 20.0, "interval": 60.0}
        step |= {"probability": 1.0, "onset": now, "detected_at": now, "notify": notify}
        new = [
            step
            | {"id": alerts.alert_id(key, now), "series": key, "series_id": series_ids[key]}
            | {"priority": priority}
            for key, priority in priorities.items()
        ]
        ids = {alert["series"]: alert["id"] for alert in new}
        if one_incident:
            alerts.open_new(connection, new[:1], now)
            [first] = alerts.by_ids(connection, [new[0]["id"]])
            new = [alert | {"incident": first.incident} for alert in new[1:]]
        alerts.open_new(connection, new, now)
        if notify:
            alert_escalation.start(
                connection, SettingsTree().refresh(connection), [*ids.values()], now
            )
    plant.settle()
    return ids
