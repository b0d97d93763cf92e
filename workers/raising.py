"""Turning what the detector found into alerts."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from models.filter.bank import Stepped
from models.judge.findings import LEVEL_KINDS, Change, Findings
from store import alerts, incidents, tables, untold
from store.database import update_by_id
from store.series_settings import Tree
from workers import escalation
from workers.arrivals import Rows
from workers.filters import Filters


class Owners(NamedTuple):
    """The series behind a set of slots."""

    keys: Sequence[str]
    id_of: Callable[[int], int]
    wants_notice: Callable[[Change], bool]


def _tone(change: Change, good: str) -> str:
    if change.kind not in LEVEL_KINDS:
        return "pain"
    if good == "neither":
        return "neutral"
    return "pleasure" if ((change.side or change.magnitude) > 0) == (good == "up") else "pain"


def _facts(change: Change, good: str) -> dict[str, Any]:
    """What refinement may alter."""
    names = ("kind", "onset", "probability", "before", "after", "interval", "unusual", "turns")
    return {name: getattr(change, name) for name in names} | {"tone": _tone(change, good)}


def owners(filters: Filters, rows: Rows | None, quiet: Collection[tuple[int, int]] = ()) -> Owners:
    """The deciding observation's request says whether anyone is paged."""

    def wants_notice(change: Change) -> bool:
        if (change.slot, change.detected) in quiet:
            return False
        if rows is None:
            return True
        first, end = np.searchsorted(rows.slots, [change.slot, change.slot + 1])
        at = np.searchsorted(rows.times[first:end], change.detected)
        return first == end or bool(rows.notify[first:end].take(at, mode="clip"))

    return Owners(filters.keys, lambda slot: filters.ids(np.array([slot])).item(), wants_notice)


def record(
    connection: sa.Connection, filters: Filters, tree: Tree, rows: Rows, found: Stepped, now: int
) -> None:
    """`store`, for what one step of the filters returned."""
    findings = Findings({(c.slot, c.detected): c for c in found.changes}, found.endings)
    store(connection, owners(filters, rows), tree, findings, now)


def store(connection: sa.Connection, of: Owners, tree: Tree, found: Findings, now: int) -> None:
    def id_of(slot: int, detected: int) -> str:
        return alerts.alert_id(of.keys[slot], detected)

    changes = {id_of(*key): change for key, change in found.changes.items()}
    if any(change.is_new for change in changes.values()):
        incidents.lock(connection)  # before any alert's row, or two workers could deadlock
    undoing = {
        id_: id_of(c.slot, c.undoes)
        for id_, c in changes.items()
        if c.is_new and c.undoes is not None
    }
    known = {
        row.id for row in alerts.by_ids(connection, [k for k, c in changes.items() if c.is_new])
    }
    new, refined = {}, {}
    for id_, change in changes.items():
        key = of.keys[change.slot]
        facts = _facts(change, tree.effective("series", key)["good"])
        if not change.is_new:
            refined[id_] = facts
        elif id_ not in known:
            related = [of.keys[slot] for slot in change.related] or None
            owner = {"series": key, "series_id": of.id_of(change.slot), "related": related}
            birth = {"id": id_, "detected_at": change.detected, "notify": of.wants_notice(change)}
            new[id_] = facts | owner | birth
    update_by_id(connection, tables.alerts, refined)
    alerts.open_new(connection, [row for id_, row in new.items() if id_ not in undoing], now)
    _open_ways_back(connection, [(new[id_], undoing[id_]) for id_ in undoing if id_ in new], now)

    escalation.start(connection, tree, [id_ for id_, row in new.items() if row["notify"]], now)
    for resolution in ("returned", "superseded"):
        ended = [id_of(e.slot, e.detected) for e in found.endings if e.resolution == resolution]
        alerts.resolve(connection, ended, resolution, now)
    verdicts = {(of.id_of(slot), seen): verdict for (slot, seen), verdict in found.untold.items()}
    untold.keep(connection, verdicts, now)


def _open_ways_back(
    connection: sa.Connection, ways: list[tuple[dict[str, Any], str]], now: int
) -> None:
    """The way back from an alert is its end, and not news.

    Unless its new level was taken as normal, or it came from a backfill and so its end would be
    told to nobody.
    """
    undone = {row.id: row for row in alerts.by_ids(connection, [id_ for _, id_ in ways])}
    for row, id_ in ways:
        origin = undone.get(id_)
        if (
            origin
            and origin.resolution not in ("accepted", "expired")
            and (origin.notify or not row["notify"])
        ):
            row["incident"] = origin.incident
    alerts.open_new(connection, [row for row, _ in ways], now)
    alerts.resolve(connection, [row["id"] for row, _ in ways if "incident" in row], "recovery", now)
