"""Incidents as rows: which one a new alert joins. `models.judge.incidents` has the rule."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from models.judge.incidents import incident_id, runs, span, unit_of
from store.database import in_slices, set_fact, upsert
from store.tables import alerts, incidents

_I = incidents.c


def lock(connection: sa.Connection) -> None:
    """A unit's series lie on many shards, so their workers take turns until they commit."""
    set_fact(connection, "incidents", "")


def place(connection: sa.Connection, new: Sequence[dict[str, Any]]) -> dict[str, str]:
    """Each new alert's incident, by the alert's id. One that bridges two makes them one."""
    by_unit = defaultdict(list)
    for alert in new:
        by_unit[unit_of(alert["series"])].append(alert)
    if by_unit:
        lock(connection)
    return {k: v for unit, own in by_unit.items() for k, v in _place(connection, unit, own).items()}


def _place(connection: sa.Connection, unit: str, new: list[dict[str, Any]]) -> dict[str, str]:
    spans = [span(alert["detected_at"], alert["interval"]) for alert in new]
    query = incidents.select().where(
        _I.unit == unit,
        _I.gathers_until >= min(start for start, _ in spans),
        _I.first_detected <= max(end for _, end in spans),
    )
    known = connection.execute(query).all()
    spans += [(row.first_detected, row.gathers_until) for row in known]
    placed: dict[str, str] = {}
    changed = []
    for run in runs(spans):
        if min(run) >= len(new):
            continue
        first, until = spans[run[0]][0], max(spans[i][1] for i in run)
        old = [known[i - len(new)].id for i in run if i >= len(new)]
        id_ = old[0] if old else incident_id(unit, first)
        for merged in in_slices(old[1:]):
            moved = alerts.update().where(alerts.c.incident.in_(merged))
            connection.execute(moved.values(incident=id_))
            connection.execute(incidents.delete().where(_I.id.in_(merged)))
        changed.append({"id": id_, "unit": unit, "first_detected": first, "gathers_until": until})
        placed |= {new[i]["id"]: id_ for i in run if i < len(new)}
    upsert(connection, incidents, changed)
    return placed
