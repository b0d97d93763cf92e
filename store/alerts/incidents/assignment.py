"""Chooses the incident that each new alert joins, creating and merging incidents as needed.

An incident is *handled* once someone has acknowledged or silenced it. Nobody is watching a handled
incident for new faults, so it accepts only alerts that began together with its own. Any other
incident accepts every alert of its unit whose joining window overlaps its own.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import sqlalchemy as sa

from algedonic_compat.adapters.incidents import (
    IncidentMember,
    began_with_incident,
    group_overlapping,
    incident_id,
    joining_window,
    unit_of,
)
from store.alerts.incidents import incidents
from store.alerts.records import IncidentRow, NewAlert
from store.db import tables
from store.db.database import Connection, in_slices, select_in, upsert

_AlertsById: TypeAlias = dict[str, IncidentMember]

_incident, _alert = tables.incidents.c, tables.alerts.c
_OVERLAPPING = tables.incidents.select().where(
    _incident.gathers_until >= sa.bindparam("start"),
    _incident.first_detected <= sa.bindparam("end"),
)
_ALERT_STATUSES = sa.select(_alert.incident, _alert.status).distinct()
_SILENCED_INCIDENTS = sa.select(tables.silences.c.incident)


def assign_incidents(connection: Connection, new: Sequence[NewAlert]) -> dict[str, str]:
    """Map each alert's id to its incident's id. An alert that links two incidents merges them."""
    alerts_by_unit: defaultdict[str, _AlertsById] = defaultdict(dict)
    for alert in new:
        alerts_by_unit[unit_of(alert["series"])][alert["id"]] = IncidentMember(
            alert["series"], alert["onset"], alert["detected_at"], alert["interval"]
        )
    if not alerts_by_unit:
        return {}
    incidents.lock(connection)
    nearby = _nearby_incidents(connection, alerts_by_unit)
    joinable = {
        unit: [row for row in rows if not (row.merged_into or row.is_closed)]
        for unit, rows in nearby.items()
    }
    handled_members = _members_of_handled(
        connection, [row for rows in joinable.values() for row in rows]
    )

    assigned: dict[str, str] = {}
    incident_rows: list[dict[str, Any]] = []
    for unit, alerts in alerts_by_unit.items():
        handled = [row for row in joinable[unit] if row.id in handled_members]
        unhandled = [row for row in joinable[unit] if row.id not in handled_members]
        assigned |= _join_handled(connection, alerts, handled, handled_members)
        remaining = {id_: alert for id_, alert in alerts.items() if id_ not in assigned}
        used_ids = {row.id for row in nearby[unit]}
        for row, alert_ids in _join_or_create(connection, unit, remaining, unhandled, used_ids):
            incident_rows.append(row)
            assigned |= dict.fromkeys(alert_ids, row["id"])
    upsert(connection, tables.incidents, incident_rows)
    return assigned


def _nearby_incidents(
    connection: Connection, alerts_by_unit: dict[str, _AlertsById]
) -> dict[str, list[IncidentRow]]:
    """For each unit, the incidents that overlap the time range of its new alerts."""
    starts, ends = {}, {}
    for unit, alerts in alerts_by_unit.items():
        windows = [joining_window(alert.detected, alert.interval) for alert in alerts.values()]
        starts[unit] = min(start for start, _ in windows)
        ends[unit] = max(end for _, end in windows)
    rows = select_in(
        connection,
        _OVERLAPPING,
        _incident.unit,
        list(alerts_by_unit),
        start=min(starts.values()),
        end=max(ends.values()),
    )
    nearby: dict[str, list[IncidentRow]] = {unit: [] for unit in alerts_by_unit}
    for row in rows:
        if row.gathers_until >= starts[row.unit] and row.first_detected <= ends[row.unit]:
            nearby[row.unit].append(row)
    return nearby


def _members_of_handled(
    connection: Connection, rows: Sequence[IncidentRow]
) -> dict[str, list[IncidentMember]]:
    """The alerts of each of these incidents that is acknowledged or silenced, by incident id."""
    ids = [row.id for row in rows]
    statuses = {tuple(row) for row in select_in(connection, _ALERT_STATUSES, _alert.incident, ids)}
    handled = {
        row.id
        for row in rows
        if row.taken or ((row.id, "acknowledged") in statuses and (row.id, "open") not in statuses)
    }
    # Expired silences count too, because no clock is available here.
    silenced = select_in(connection, _SILENCED_INCIDENTS, tables.silences.c.incident, ids)
    handled.update(row.incident for row in silenced)
    alerts_by_incident = incidents.alerts_of(connection, sorted(handled))
    return {id_: incidents.as_members(alerts) for id_, alerts in alerts_by_incident.items()}


def _join_handled(
    connection: Connection,
    alerts: _AlertsById,
    handled: Sequence[IncidentRow],
    members: dict[str, list[IncidentMember]],
) -> dict[str, str]:
    """Assign the alerts that began with a handled incident, and add them to its `members`."""
    assigned = {}
    window_ends = {row.id: row.gathers_until for row in handled}
    for alert_id, alert in sorted(alerts.items(), key=lambda item: item[1].detected):
        for row in handled:
            if began_with_incident(members[row.id], alert):
                assigned[alert_id] = row.id
                members[row.id].append(alert)
                _, end = joining_window(alert.detected, alert.interval)
                window_ends[row.id] = max(window_ends[row.id], end)
                break
    for id_ in sorted(set(assigned.values())):
        incidents.update(connection, id_, gathers_until=window_ends[id_])
    return assigned


def _join_or_create(
    connection: Connection,
    unit: str,
    alerts: _AlertsById,
    existing: Sequence[IncidentRow],
    used_ids: set[str],
) -> list[tuple[dict[str, Any], list[str]]]:
    """Make one incident of each group of alerts and incidents whose windows overlap.

    Return the row to store for each incident, with the ids of the alerts that join it.
    """
    alert_ids = list(alerts)
    windows = [joining_window(alert.detected, alert.interval) for alert in alerts.values()]
    windows += [(row.first_detected, row.gathers_until) for row in existing]
    results = []
    for group in group_overlapping(windows):
        joining = [alert_ids[index] for index in group if index < len(alerts)]
        if not joining:
            continue
        start, end = windows[group[0]][0], max(windows[index][1] for index in group)
        overlapping = [existing[index - len(alerts)] for index in group if index >= len(alerts)]
        if overlapping:
            # Prefer to keep an id that receivers have already been sent.
            kept, *merged = sorted(overlapping, key=lambda row: row.reached is None)
            id_ = kept.id
            _merge(connection, merged, id_)
        else:
            id_ = incident_id(unit, start)
            while id_ in used_ids:
                id_ = incident_id(id_, start)
        row = {"id": id_, "unit": unit, "first_detected": start, "gathers_until": end}
        results.append((row, joining))
    return results


def _merge(connection: Connection, merged: Sequence[IncidentRow], into_id: str) -> None:
    """Move the alerts of `merged` to another incident. The old ids then refer to that incident."""
    for ids in in_slices([row.id for row in merged]):
        their_alerts = tables.alerts.update().where(_alert.incident.in_(ids))
        connection.execute(their_alerts.values(incident=into_id))
        redirected = _incident.id.in_(ids) | _incident.merged_into.in_(ids)
        connection.execute(tables.incidents.update().where(redirected).values(merged_into=into_id))
        incidents.request_review(connection, ids, 0)
