"""Decides which of a group's findings become alerts, and stores them."""

from collections.abc import Sequence

from models.arrays import Records
from models.detector.findings import Change, Findings
from models.detector.relations import relation_model
from store.alerts import alerts, by_kind
from store.alerts.incidents import incidents
from store.db.database import Connection, Row
from store.settings.settings_tree import SettingsTree
from store.timeseries import joints, points
from workers.detection.raise_alerts import AlertSources, store_findings
from workers.detection.relations.group import RelationGroup


def raise_alerts(
    connection: Connection,
    tree: SettingsTree,
    group: RelationGroup,
    rows: Sequence[Row],
    seen: Sequence[Records],
    found: Findings,
    now: int,
) -> None:
    """Raise and resolve the alerts for what a group `found` in the observations `seen`."""

    def should_notify(change: Change) -> bool:
        """False if the observation that showed the change came in a backfill."""
        observations = seen[change.slot]
        flags = observations["flags"][observations["time"] <= change.detected]
        return not (flags[-1:] & points.QUIET).any()

    keys, kept = group.plan.keys, Findings()
    incidents.lock(connection)
    for change in found.changes.values():
        if _should_alert(connection, group, rows[change.slot].id, change):
            kept.add(change)
    # A finding that raised no alert may have the same id as an alert from the series' own filter.
    # Its ending must not resolve that alert.
    endings = {alerts.alert_id(keys[end.slot], end.detected): end for end in found.endings}
    stored = alerts.by_ids(connection, list(endings))
    other_kinds = {alert.id for alert in stored if alert.kind != "relation"}
    kept.endings = [ending for id_, ending in endings.items() if id_ not in other_kinds]
    sources = AlertSources(keys, lambda slot: rows[slot].id, should_notify)
    store_findings(connection, sources, tree, kept, now)


def _should_alert(
    connection: Connection, group: RelationGroup, series_id: int, change: Change
) -> bool:
    """False if the series' own filter or a joint covers the change, or `direction` excludes it."""
    detected = by_kind.last_filter_detection(connection, series_id, change.detected)
    if detected is not None and relation_model.is_already_alerted(change, [detected]):
        return False
    pair = {group.plan.keys[slot] for slot in (change.slot, *change.related[:1])}
    if any(map(pair.issubset, joints.member_lists(connection))):
        return False
    return relation_model.matches_direction(change, group.plan.settings[change.slot])


def adopt_stored_alerts(
    connection: Connection, group: RelationGroup, rows: Sequence[Row], now: int
) -> Findings:
    """Hand the old model's alerts to a model that has just relearned, and resolve the rest.

    Return the findings for series that still deviate and have no alert.
    """
    relearned, group.relearned = group.relearned or Findings(), None
    deviating = group.model.deviating()  # slot -> time of detection
    slot_of = {row.id: slot for slot, row in enumerate(rows)}
    obsolete = []
    for alert in by_kind.newest_first(connection, slot_of, "relation"):
        slot, is_unresolved = slot_of[alert.series_id], alert.status != alerts.RESOLVED
        change = relearned.changes.get((slot, deviating.get(slot, 0)))
        if change and (is_unresolved or alert.detected_at >= change.onset):
            group.model.set_detected(slot, alert.detected_at)
            del deviating[slot]
        elif is_unresolved:
            obsolete.append(alert.id)
    alerts.resolve(connection, obsolete, "restarted", now)
    without_alert = Findings()
    without_alert.changes = {key: relearned.changes[key] for key in deviating.items()}
    return without_alert
