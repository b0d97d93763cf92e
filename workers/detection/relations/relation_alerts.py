"""Which of a group's findings become alerts."""

from collections.abc import Sequence

import sqlalchemy as sa

from models.arrays import Records
from models.detector.findings import Change, Findings
from models.detector.relations import relation_model
from store.alerts import alerts
from store.alerts.incidents import incidents
from store.db import tables
from store.db.database import Row
from store.settings.settings_tree import SettingsTree
from store.timeseries import points
from workers.detection import raise_alerts as raising
from workers.detection.relations.group import RelationGroup

_A = tables.alerts.c


def _should_alert(
    connection: sa.Connection, group: RelationGroup, series_id: int, change: Change
) -> bool:
    keys = group.plan.keys
    own = sa.select(_A.detected_at).where(
        _A.series_id == series_id, _A.detected_at <= change.detected
    )
    own = own.where(_A.kind.not_in(("no_data", "clock", "relation", "limit")))
    if relation_model.is_already_alerted(
        change, connection.scalars(own.order_by(_A.detected_at.desc()).limit(1))
    ):
        return False
    pair = {keys[slot] for slot in (change.slot, *change.related[:1])}
    is_declared = any(map(pair.issubset, connection.scalars(sa.select(tables.joints.c.members))))
    return not is_declared and relation_model.matches_direction(
        change, group.plan.settings[change.slot]
    )


def adopt_stored_alerts(
    connection: sa.Connection, group: RelationGroup, rows: Sequence[Row], now: int
) -> Findings:
    """A new model takes over the old one's alerts. Return what is astray and was never told."""
    found, group.relearned, untold = group.relearned or Findings(), None, Findings()
    astray, slot_of = group.model.deviating(), {row.id: slot for slot, row in enumerate(rows)}
    query = tables.alerts.select().where(_A.series_id.in_(slot_of), _A.kind == "relation")
    ended = []
    for alert in connection.execute(query.order_by(_A.detected_at.desc())):
        slot = slot_of[alert.series_id]
        change = found.changes.get((slot, astray.get(slot, 0)))
        if change and (alert.status != alerts.RESOLVED or alert.detected_at >= change.onset):
            group.model.set_detected(slot, alert.detected_at)
            del astray[slot]
        elif alert.status != alerts.RESOLVED:
            ended.append(alert.id)
    alerts.resolve(connection, ended, "restarted", now)
    untold.changes = {key: found.changes[key] for key in astray.items()}
    return untold


def raise_alerts(
    connection: sa.Connection,
    tree: SettingsTree,
    group: RelationGroup,
    rows: Sequence[Row],
    seen: Sequence[Records],
    found: Findings,
    now: int,
) -> None:
    def wants_notice(change: Change) -> bool:
        own = seen[change.slot]
        return not (own["flags"][own["time"] <= change.detected][-1:] & points.QUIET).any()

    keys, news = group.plan.keys, Findings()
    incidents.lock(connection)
    for change in found.changes.values():
        if _should_alert(connection, group, rows[change.slot].id, change):
            news.add(change)
    # An accusation that was no news may share its id with the series' own alert.
    ids = {alerts.alert_id(keys[e.slot], e.detected): e for e in found.endings}
    others = {row.id for row in alerts.by_ids(connection, list(ids)) if row.kind != "relation"}
    news.endings = [ending for id_, ending in ids.items() if id_ not in others]
    owners = raising.AlertSources(keys, lambda slot: rows[slot].id, wants_notice)
    raising.store_findings(connection, owners, tree, news, now)
