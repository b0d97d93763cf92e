"""Turning what the detector found into alerts."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from models.detector import limits, priority
from models.detector.bank import StepResult
from models.detector.findings import LEVEL_KINDS, Change, Findings, SuppressedChange
from store.alerts import alerts, suppressed_changes, suppressions
from store.alerts.incidents import incidents
from store.db import tables
from store.db.database import Row, update_by_id
from store.settings.effective_settings import alert_metadata_of, limits_of
from store.settings.settings_tree import SettingsTree
from workers.detection.arrival_order import Arrivals
from workers.detection.loaded_series import LoadedSeries
from workers.notify.escalation import alert_escalation


class AlertSources(NamedTuple):
    """The series behind a set of slots."""

    keys: Sequence[str]
    id_of: Callable[[int], int]
    should_notify: Callable[[Change], bool]
    id_suffix: str = ""  # sets apart alerts that may be detected at the same instant as others


def _tone(change: Change, good: str) -> str:
    if change.kind not in LEVEL_KINDS:
        return "pain"
    if good == "neither":
        return "neutral"
    return "pleasure" if ((change.side or change.magnitude) > 0) == (good == "up") else "pain"


def alert_fields(
    change: Change, settings: dict[str, Any], old: Row | None = None
) -> dict[str, Any]:
    """What refinement may alter."""
    names = ("kind", "onset", "probability", "before", "after", "interval", "unusual")
    facts = {name: getattr(change, name) for name in names} | {"turns": change.wrap_offset}
    size = max(change.size, (old and old.size) or 0.0)
    yardstick, tone = (
        old.yardstick if old else change.reference_size,
        _tone(change, settings["good"]),
    )
    by_data = priority.from_size(change.kind, size, yardstick, tone == "pleasure")
    facts |= {"tone": tone, "size": size, "priority": settings["priority"] or by_data}
    facts["limit"], facts["reaches_at"] = limits.relevant_limit(change, limits_of(settings))
    return facts


def sources_of(
    filters: LoadedSeries, rows: Arrivals | None, quiet: Collection[tuple[int, int]] = ()
) -> AlertSources:
    """The deciding observation's request says whether anyone is paged."""

    def wants_notice(change: Change) -> bool:
        if (change.slot, change.detected) in quiet:
            return False
        if rows is None:
            return True
        first, end = np.searchsorted(rows.slots, [change.slot, change.slot + 1])
        at = np.searchsorted(rows.times[first:end], change.detected)
        return first == end or bool(rows.notify[first:end].take(at, mode="clip"))

    return AlertSources(
        filters.keys, lambda slot: filters.ids(np.array([slot])).item(), wants_notice
    )


def record(
    connection: sa.Connection,
    filters: LoadedSeries,
    tree: SettingsTree,
    rows: Arrivals,
    found: StepResult,
    now: int,
) -> None:
    """`store`, for what one step of the filters returned."""
    findings = Findings({(c.slot, c.detected): c for c in found.changes}, found.endings)
    store_findings(connection, sources_of(filters, rows), tree, findings, now)


def store_findings(
    connection: sa.Connection, sources: AlertSources, tree: SettingsTree, found: Findings, now: int
) -> None:
    def id_of(slot: int, detected: int) -> str:
        return alerts.alert_id(sources.keys[slot] + sources.id_suffix, detected)

    changes = {id_of(*key): change for key, change in found.changes.items()}
    if changes or found.endings:
        incidents.lock(connection)
    known = {row.id: row for row in alerts.by_ids(connection, list(changes))}
    new: dict[str, dict[str, Any]] = {}
    ways, refined = [], {}
    for id_, change in changes.items():
        key = sources.keys[change.slot]
        settings = tree.effective("series", key)
        if not change.is_new and id_ in known:
            refined[id_] = alert_fields(change, settings, known[id_])
        elif change.is_new and id_ not in known:
            related = [sources.keys[slot] for slot in change.related] or None
            owner = {"series": key, "series_id": sources.id_of(change.slot), "related": related}
            birth = {
                "id": id_,
                "detected_at": change.detected,
                "notify": sources.should_notify(change),
            }
            birth |= {"yardstick": change.reference_size, "about": alert_metadata_of(settings)}
            row = alert_fields(change, settings) | owner | birth
            if change.undoes is None:
                new[id_] = row
            else:
                ways.append((row, id_of(change.slot, change.undoes)))
    outgrown = _refine(connection, refined, known, now)
    excused = suppressions.suppress_matching(connection, list(new.values()), now)
    raised = [row for id_, row in new.items() if id_ not in excused]
    alerts.open_new(connection, raised, now)
    raised += _store_recoveries(connection, ways, now)

    to_tell = [row["id"] for row in raised if row["notify"]]
    alert_escalation.start(connection, tree, to_tell + [a.id for a in outgrown if a.notify], now)
    for resolution in ("returned", "superseded"):
        ended = [id_of(e.slot, e.detected) for e in found.endings if e.resolution == resolution]
        update_by_id(connection, tables.alerts, {id_: {"is_over": True} for id_ in ended})
        alerts.resolve(connection, ended, resolution, now)
    verdicts = {
        (sources.id_of(slot), seen): verdict for (slot, seen), verdict in found.suppressed.items()
    }
    for id_ in excused:
        verdicts[new[id_]["series_id"], changes[id_].detected] = SuppressedChange(
            changes[id_], "not_a_fault"
        )
    suppressed_changes.save(connection, verdicts, now)


def _refine(
    connection: sa.Connection, refined: dict[str, dict[str, Any]], known: dict[str, Row], now: int
) -> list[Row]:
    """Return the excused alerts that have outgrown their excuse, and are now open."""
    update_by_id(connection, tables.alerts, refined)
    regraded = {}
    for id_, facts in refined.items():
        old = known[id_]
        if (grade := [old.priority, old.tone]) != [facts["priority"], facts["tone"]]:
            was = [*(earlier for earlier in old.was or () if earlier != grade), grade]
            regraded[id_] = {"was": was, "recheck_at": now}
    update_by_id(connection, tables.alerts, regraded)
    incidents.request_review(connection, [known[id_].incident for id_ in regraded], now)
    return suppressions.reopen_unmatched(
        connection, [id_ for id_ in refined if known[id_].excused_by], now
    )


def _store_recoveries(
    connection: sa.Connection, ways: list[tuple[dict[str, Any], str]], now: int
) -> list[dict[str, Any]]:
    """The way back from an alert is its end, and not news. Return those that are news.

    It is if the new level was taken as normal, or if the alert came from a backfill and so its end
    would be told to nobody.
    """
    undone = {row.id: row for row in alerts.by_ids(connection, [id_ for _, id_ in ways])}
    news, ends = [], []
    for row, id_ in ways:
        origin = undone.get(id_)
        if origin and origin.excused_by:
            continue
        if (
            origin
            and origin.resolution not in ("accepted", "expired")
            and (origin.notify or not row["notify"])
        ):
            ends.append(row | {"incident": origin.incident})
        else:
            news.append(row)
    alerts.open_new(connection, news + ends, now)
    alerts.resolve(connection, [row["id"] for row in ends], "recovery", now)
    return news
