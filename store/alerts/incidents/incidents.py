"""Incidents as rows: which one a new alert joins. `models.detector.incidents` has the rules.

An incident's status, priority and onset are those of its alerts, and are never stored.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import sqlalchemy as sa

from models.detector.incidents import (
    IncidentMember,
    began_with_incident,
    group_overlapping,
    incident_id,
    joining_window,
    unit_of,
)
from store.db.database import Row, in_slices, insert, select_in, upsert
from store.db.facts import set_fact
from store.db.key_filters import within_unit
from store.db.tables import alerts, incident_timeline, incidents, reviews, silences
from store.settings.api_keys import KeyIdentity, identity_columns

Json = dict[str, Any]
_I, _A = incidents.c, alerts.c
_NEAR = incidents.select().where(
    _I.gathers_until >= sa.bindparam("start"), _I.first_detected <= sa.bindparam("end")
)
_STATES, _ALERTS = sa.select(_A.incident, _A.status).distinct(), alerts.select()
_MUTED = sa.select(silences.c.incident)


def lock(connection: sa.Connection) -> None:
    """Take turns, until the commit, with all who change alerts or who hears of them.

    A unit's series lie on many shards. And under PostgreSQL a new alert and a new webhook would
    each miss the other's uncommitted row, so that nobody was told. Take it before the row of any
    alert or webhook, or two transactions can deadlock.
    """
    set_fact(connection, "incidents", "")


def assign_incidents(connection: sa.Connection, new: Sequence[dict[str, Any]]) -> dict[str, str]:
    """Each new alert's incident, by the alert's id. One that bridges two makes them one."""
    by_unit = defaultdict(list)
    for alert in new:
        by_unit[unit_of(alert["series"])].append(alert)
    if not by_unit:
        return {}
    lock(connection)
    near = _near(connection, by_unit)
    gathering = [r for own in near.values() for r in own if not (r.merged_into or r.is_closed)]
    quiet, placed, changed = _in_hand(connection, gathering), dict[str, str](), list[Json]()
    for unit, own in by_unit.items():
        rows = [row for row in near[unit] if not (row.merged_into or row.is_closed)]
        placed |= _join_quiet(connection, [row for row in rows if row.id in quiet], quiet, own)
        rest = [alert for alert in own if alert["id"] not in placed]
        known, used = [row for row in rows if row.id not in quiet], {row.id for row in near[unit]}
        placed |= _gather(connection, unit, rest, known, used, changed)
    upsert(connection, incidents, changed)
    return placed


def _near(connection: sa.Connection, by_unit: dict[str, list[Json]]) -> dict[str, list[Row]]:
    """Each unit's incidents that lie within the stretch of its new alerts."""
    reach = {}
    for unit, own in by_unit.items():
        starts, ends = zip(
            *(joining_window(a["detected_at"], a["interval"]) for a in own), strict=True
        )
        reach[unit] = min(starts), max(ends)
    starts, ends = zip(*reach.values(), strict=True)
    found: dict[str, list[Row]] = {unit: [] for unit in by_unit}
    for row in select_in(
        connection, _NEAR, _I.unit, list(by_unit), start=min(starts), end=max(ends)
    ):
        if row.gathers_until >= reach[row.unit][0] and row.first_detected <= reach[row.unit][1]:
            found[row.unit].append(row)
    return found


def _in_hand(connection: sa.Connection, rows: Sequence[Row]) -> dict[str, list[IncidentMember]]:
    """The members of those incidents that are acknowledged or silenced."""
    ids = [row.id for row in rows]
    states = {tuple(row) for row in select_in(connection, _STATES, _A.incident, ids)}
    quiet = {id_ for id_ in ids if (id_, "acknowledged") in states and (id_, "open") not in states}
    quiet |= {row.id for row in rows if row.taken}
    # One that has had a silence stays strict: this is no place to ask the time.
    muted = select_in(connection, _MUTED, silences.c.incident, ids)
    found = alerts_of(connection, sorted(quiet | {id_ for (id_,) in muted}))
    return {id_: as_members(own) for id_, own in found.items()}


def _join_quiet(
    connection: sa.Connection,
    rows: Sequence[Row],
    quiet: dict[str, list[IncidentMember]],
    new: list[dict[str, Any]],
) -> dict[str, str]:
    """Nobody is watching these for news, so they take only what began with them."""
    placed, until = {}, {row.id: row.gathers_until for row in rows}
    for alert in sorted(new, key=lambda a: a["detected_at"]):
        member = IncidentMember(
            alert["series"], alert["onset"], alert["detected_at"], alert["interval"]
        )
        if id_ := next((id_ for id_ in until if began_with_incident(quiet[id_], member)), None):
            placed[alert["id"]] = id_
            quiet[id_].append(member)
            until[id_] = max(until[id_], joining_window(member.detected, member.interval)[1])
    for id_ in sorted(set(placed.values())):
        update(connection, id_, gathers_until=until[id_])
    return placed


def _gather(
    connection: sa.Connection,
    unit: str,
    new: list[dict[str, Any]],
    known: Sequence[Row],
    used: set[str],
    changed: list[Json],
) -> dict[str, str]:
    """The incidents' new rows are added to `changed`."""
    spans = [joining_window(alert["detected_at"], alert["interval"]) for alert in new]
    spans += [(row.first_detected, row.gathers_until) for row in known]
    placed: dict[str, str] = {}
    for run in group_overlapping(spans):
        if min(run) >= len(new):
            continue
        first, until = spans[run[0]][0], max(spans[i][1] for i in run)
        old = [known[i - len(new)] for i in run if i >= len(new)]
        old.sort(key=lambda row: row.reached is None)  # an id that receivers know lives on
        id_ = old[0].id if old else incident_id(unit, first)
        while not old and id_ in used:
            id_ = incident_id(id_, first)
        _merge(connection, old[1:], id_)
        changed.append({"id": id_, "unit": unit, "first_detected": first, "gathers_until": until})
        placed |= {new[i]["id"]: id_ for i in run if i < len(new)}
    return placed


def _merge(connection: sa.Connection, rows: Sequence[Row], id_: str) -> None:
    """Their ids go on leading to the incident that takes their alerts."""
    for ids in in_slices([row.id for row in rows]):
        connection.execute(alerts.update().where(_A.incident.in_(ids)).values(incident=id_))
        merged = incidents.update().where(_I.id.in_(ids) | _I.merged_into.in_(ids))
        connection.execute(merged.values(merged_into=id_))
        request_review(connection, ids, 0)


def get(connection: sa.Connection, id_: str) -> Row | None:
    """The incident of this id, or the one that it has become part of."""
    row = connection.execute(incidents.select().where(_I.id == id_)).first()
    return get(connection, row.merged_into) if row and row.merged_into else row


def alerts_of(connection: sa.Connection, ids: Sequence[str]) -> dict[str, list[Row]]:
    """Each incident's alerts, in order of onset."""
    found: dict[str, list[Row]] = {id_: [] for id_ in ids}
    rows = select_in(connection, _ALERTS, _A.incident, ids)
    for row in sorted(rows, key=lambda a: (a.onset, a.detected_at, a.series)):
        found[row.incident].append(row)
    return found


def without_recoveries(rows: Iterable[Row]) -> list[Row]:
    """Without the ways back, which are only the ends of other alerts."""
    return [row for row in rows if row.resolution != "recovery"]


def as_members(rows: Iterable[Row]) -> list[IncidentMember]:
    return [
        IncidentMember(
            *(a.series, a.onset, a.detected_at, a.interval, a.priority, a.tone == "pleasure"),
            a.priority == "high" and (a.kind == "limit" or "priority" in (a.about or ())),
        )
        for a in without_recoveries(rows)
    ]


def update(connection: sa.Connection, id_: str, **values: Any) -> None:
    connection.execute(incidents.update().where(_I.id == id_).values(values))


def timeline_entry(
    event: str,
    now: int,
    by: str | None = None,
    note: str | None = None,
    key: KeyIdentity | None = None,
) -> Json:
    """A line of an incident's timeline, or of an alert's."""
    return {"at": now, "event": event, "by": by, "note": note, **identity_columns(key)}


def add_to_timeline(
    connection: sa.Connection,
    id_: str,
    event: str,
    now: int,
    by: str | None = None,
    note: str | None = None,
    key: KeyIdentity | None = None,
) -> None:
    insert(
        connection,
        incident_timeline,
        [{"incident_id": id_, **timeline_entry(event, now, by, note, key)}],
    )


def request_review(connection: sa.Connection, ids: Iterable[str | None], at: int) -> None:
    """Have a worker see what people should be told of these incidents."""
    insert(connection, reviews, [{"incident": id_, "at": at} for id_ in set(ids) if id_])


def request_review_of_open(connection: sa.Connection, unit: str, at: int) -> None:
    query = sa.select(_A.incident).where(_A.status == "open", within_unit(_A.series, unit))
    request_review(connection, connection.scalars(query.distinct()), at)
