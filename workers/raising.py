"""Turning what the filters found into alerts."""

from typing import Any

import numpy as np
import sqlalchemy as sa

from models.filter.bank import Change, Stepped
from store import alerts, tables
from store.database import update_by_id
from store.series_settings import Tree
from workers import escalation
from workers.arrivals import Rows
from workers.filters import Filters


def _facts(change: Change, good: str) -> dict[str, Any]:
    """What refinement may alter."""
    if good == "neither":
        tone = "neutral"
    else:
        tone = "pleasure" if (change.magnitude > 0) == (good == "up") else "pain"
    names = ("kind", "onset", "probability", "before", "after", "interval")
    return {name: getattr(change, name) for name in names} | {"tone": tone}


def _wants_notice(rows: Rows, change: Change) -> bool:
    """The deciding observation's request says whether anyone is paged."""
    first, end = np.searchsorted(rows.slots, [change.slot, change.slot + 1])
    return bool(rows.notify[first + np.searchsorted(rows.times[first:end], change.detected)])


def record(
    connection: sa.Connection, filters: Filters, tree: Tree, rows: Rows, found: Stepped, now: int
) -> None:
    def id_of(slot: int, detected: int) -> str:
        return alerts.alert_id(filters.keys[slot], detected)

    new: list[dict[str, Any]] = []
    refined, undoing = {}, {}
    for change in found.changes:
        key, id_ = filters.keys[change.slot], id_of(change.slot, change.detected)
        facts = _facts(change, tree.effective("series", key)["good"])
        if not change.is_new:
            refined[id_] = facts
            continue
        owner = {"series": key, "series_id": filters.ids(np.array([change.slot])).item()}
        birth = {"id": id_, "detected_at": change.detected, "notify": _wants_notice(rows, change)}
        new.append(facts | owner | birth)
        if change.undoes is not None:
            undoing[id_] = id_of(change.slot, change.undoes)
    update_by_id(connection, tables.alerts, refined)
    alerts.open_new(connection, new, now)

    # The way back from an alert is its end, not news: unless its new level was taken as normal,
    # or it came from a backfill and so its end would be told to nobody.
    undone = {row.id: row for row in alerts.by_ids(connection, list(undoing.values()))}
    ways_back = [
        row["id"]
        for row in new
        if (origin := undone.get(undoing.get(row["id"], "")))
        and origin.resolution not in ("accepted", "expired")
        and (origin.notify or not row["notify"])
    ]
    alerts.resolve(connection, ways_back, "recovery", now)

    escalation.start(connection, tree, [row["id"] for row in new if row["notify"]], now)
    for resolution in ("returned", "superseded"):
        ended = [id_of(e.slot, e.detected) for e in found.endings if e.resolution == resolution]
        alerts.resolve(connection, ended, resolution, now)
