"""An alert marked as not a fault excuses the changes like it on its series, until it is unmarked.

An excused change is kept as an alert that was resolved from the start and is in no incident. So it
is refined like any other, and is opened if it outgrows its excuse.
"""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from models.detector import constants as K
from models.detector.rules.similarity import SUPPRESSIBLE_KINDS, ChangeShape, is_similar
from store.alerts import alerts, suppressed_changes
from store.alerts.incidents import incidents
from store.db import tables
from store.db.database import Row, insert, select_in, update_by_id
from store.settings.api_keys import KeyIdentity

NOT_A_FAULT, EXCUSED = "not_a_fault", "excused"
_A = tables.alerts.c
_MARKED = tables.alerts.select().where(_A.marked_at > 0).order_by(_A.marked_at, _A.id)


def shape_of(alert: Any) -> ChangeShape:
    """Of a mapping with an alert's columns. One from release 0.2 or before has no `size`."""
    magnitude = (alert["after"] or 0.0) - (alert["before"] or 0.0) + (alert["turns"] or 0.0)
    size = alert["size"]
    if size is None:
        rows = (alert["detected_at"] - alert["onset"]) / 1e6 / (alert["interval"] or 1.0) + 1
        size = abs(magnitude) * (rows if alert["kind"] == "slope" else 1)
    return ChangeShape(alert["kind"], magnitude, size)


def _matching_marks(connection: sa.Connection, changes: Sequence[Any]) -> dict[str, str]:
    """The marked alert that each change is like, by their ids."""
    marked: dict[int, list[Row]] = {}
    for row in select_in(connection, _MARKED, _A.series_id, [c["series_id"] for c in changes]):
        marked.setdefault(row.series_id, []).append(row)
    return {
        change["id"]: row.id
        for change in changes
        for row in reversed(marked.get(change["series_id"], []))
        if is_similar(shape_of(change), shape_of(row._mapping))
    }


def suppress_matching(
    connection: sa.Connection, new: Sequence[dict[str, Any]], now: int
) -> set[str]:
    """Store those of the new alerts that have an excuse, and return their ids."""
    found = _matching_marks(connection, new)
    state = {"status": alerts.RESOLVED, "resolution": EXCUSED, "silenced": False, "escalations": 0}
    state |= {"raised_at": now, "resolved_at": now}
    rows = [row | state | {"excused_by": found[row["id"]]} for row in new if row["id"] in found]
    insert(connection, tables.alerts, rows)
    alerts.add_to_timeline(connection, list(found), EXCUSED, now)
    return set(found)


def reopen_unmatched(connection: sa.Connection, ids: Sequence[str], now: int) -> list[Row]:
    """Open, and return, the excused alerts that are not over and no longer have an excuse."""
    rows = [row for row in alerts.by_ids(connection, ids) if not row.is_over]
    found = _matching_marks(connection, [row._mapping for row in rows])
    update_by_id(connection, tables.alerts, {k: {"excused_by": v} for k, v in found.items()})
    bare = [row for row in rows if row.id not in found]
    _reopen(connection, bare, now)
    suppressed_changes.save(
        connection, {(row.series_id, row.detected_at): None for row in bare}, now
    )
    return bare


def _reopen(connection: sa.Connection, rows: Sequence[Row], now: int) -> None:
    placed = incidents.assign_incidents(
        connection, [row._asdict() for row in rows if not row.incident]
    )
    cleared = (
        "resolution resolved_at resolved_by acknowledged_at acknowledged_by excused_by reached"
    )
    state = dict.fromkeys(cleared.split()) | {"status": alerts.OPEN, "escalations": 0}
    opened: dict[str, dict[str, Any]] = {
        row.id: state
        | {
            "incident": row.incident or placed[row.id],
            "raised_at": row.raised_at if row.incident else now,
        }
        for row in rows
    }
    update_by_id(connection, tables.alerts, opened)
    alerts.add_to_timeline(connection, list(opened), "reopened", now)
    incidents.request_review(connection, [row["incident"] for row in opened.values()], now)


def mark(
    connection: sa.Connection,
    rows: Sequence[Row],
    now: int,
    by: str | None,
    note: str | None,
    key: KeyIdentity | None,
) -> None:
    rows = [row for row in rows if row.marked_at is None]
    marks = {row.id: {"marked_at": now, "marked_by": by} for row in rows}
    update_by_id(connection, tables.alerts, marks)
    over = [row.id for row in rows if row.status == alerts.RESOLVED]
    alerts.add_to_timeline(connection, over, NOT_A_FAULT, now, by, note, key)
    alerts.resolve(connection, list(marks), NOT_A_FAULT, now, by, note, key)


def unmark(
    connection: sa.Connection,
    rows: Sequence[Row],
    now: int,
    by: str | None,
    key: KeyIdentity | None,
) -> None:
    """What the marks ended or excused is raised again, unless the series has left it behind."""
    rows = [row for row in rows if row.marked_at is not None]
    ids = [row.id for row in rows]
    update_by_id(
        connection, tables.alerts, {i: {"marked_at": None, "marked_by": None} for i in ids}
    )
    alerts.add_to_timeline(connection, ids, "unmarked", now, by, None, key)
    ended = [row for row in rows if row.resolution == NOT_A_FAULT]
    standing = [row for row in ended if row.kind in SUPPRESSIBLE_KINDS and not row.is_over]
    update_by_id(connection, tables.alerts, {row.id: {"resolution": "resolved"} for row in ended})
    _reopen(connection, standing, now)
    for incident in {row.incident for row in standing}:
        incidents.update(connection, incident, is_closed=None, taken=None)
    excused = select_in(connection, sa.select(_A.id), _A.excused_by, ids)
    standing += reopen_unmatched(connection, [id_ for (id_,) in excused], now)
    update_by_id(connection, tables.alerts, {r.id: {"due_at": now} for r in standing if r.notify})


def describe_effect(row: Row) -> str:
    """What a mark does, in words."""
    kind, magnitude, size = shape_of(row._mapping)
    units = (row.about or {}).get("units")
    way = "rise" if magnitude > 0 else "fall"
    most = " ".join(filter(None, (f"{K.NOT_A_FAULT_SIZE_RATIO * size:,.3g}", units)))
    return {
        "frozen": f"{row.series} raises no alert when it freezes.",
        "noise": f"{row.series} raises no alert for erratic spells of up to {most}.",
        "relation": f"{row.series} raises no alert for leaving related series by up to {most}.",
        "limit": f"{row.series} still alerts at its limits; change `high` or `low` to move them.",
        "clock": f"{row.series} still alerts when its clock jumps.",
        "no_data": f"{row.series} still alerts when it is silent; see `no_data` and `active_when`.",
    }.get(
        kind,
        f"{row.series} raises no alert for a {way} of up to {most}.",
    )
