"""The whole detector over a set of finished series: filters, relations and incidents."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.detector import incidents, limits
from models.detector.active_when import RunStateRule
from models.detector.bank import Bank
from models.detector.findings import Change, Findings, SuppressedChange
from models.detector.relations import relation_model, time_grid
from models.detector.settings import FilterSettings

BATCH_SIZE = 100_000  # observations between two reports of progress


class ReplayedAlert(NamedTuple):
    """`change.slot` and `change.related` are places in the order of the series."""

    change: Change
    incident: str
    resolution: str | None


def _add_relation_changes(
    series: Mapping[str, time_grid.Observed], settings: FilterSettings, findings: Findings
) -> None:
    slot_of, watched = {key: slot for slot, key in enumerate(series)}, {}
    for key, (times, values) in series.items():
        is_kept = ~np.isin(values, settings.missing)
        if is_kept.sum() >= time_grid.INTERVAL_SAMPLE_SIZE:
            watched[key] = (times[is_kept], values[is_kept])
    own: dict[int, list[int]] = {}
    for slot, detected in findings.changes:
        own.setdefault(slot, []).append(detected)
    for group in relation_model.groups(watched):
        members, slots = [watched[key] for key in group], [slot_of[key] for key in group]
        model = relation_model.RelationModel([time_grid.interval_of(times) for times, _ in members])
        found = model.advance(members, max(int(times[-1]) for times, _ in members))
        for change in found.changes.values():
            slot, related = slots[change.slot], tuple(slots[i] for i in change.related)
            is_news = not relation_model.is_already_alerted(change, own.get(slot, ()))
            if is_news and relation_model.matches_direction(change, settings):
                findings.add(replace(change, slot=slot, related=related))
                ends = (e for e in found.endings if e[:2] == (change.slot, change.detected))
                findings.endings += [ending._replace(slot=slot) for ending in ends]


def find_alerts(
    series: Mapping[str, time_grid.Observed],
    settings: FilterSettings,
    bounds: limits.Limits | None = None,
    switch: RunStateRule | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> tuple[list[ReplayedAlert], list[SuppressedChange]]:
    """The alerts, and the changes that were seen and not told, each in order of detection.

    `on_progress` is told the share of the observations that has been filtered.
    """
    if switch:
        state = series[switch.series]
        ons = {key: switch.was_on(state, times) for key, (times, _) in series.items()}
        series = {key: (t[ons[key]], values[ons[key]]) for key, (t, values) in series.items()}
    keys, bank, findings, crossings = list(series), Bank(len(series)), Findings(), Findings()
    done, total = 0, sum(len(times) for times, _ in series.values())
    for times, values in series.values():
        slot, parts = bank.add(settings), []
        for start in range(0, max(len(times), 1), BATCH_SIZE):
            some = times[start : start + BATCH_SIZE], values[start : start + BATCH_SIZE]
            parts.append(bank.step(np.full(len(some[0]), slot), *some).views)
            findings.extend(bank.findings)
            on_progress((done := done + len(some[0])) / max(total, 1))
        if bounds and bounds.are_set:
            views = np.concatenate(parts)
            readings = (times, limits.limited_values(values, views, settings), views["band"])
            interval = float(bank.heads["cadence"][slot])
            limits.check_series(slot, bounds, None, *readings, interval, crossings)
    if relation_model.is_eligible(settings):
        _add_relation_changes(series, settings, findings)
    changes = [*findings.changes.values(), *crossings.changes.values()]
    changes.sort(key=lambda c: (c.detected, c.slot))
    by_unit: dict[str, list[Change]] = {}
    for change in changes:
        if change.undoes is None:
            by_unit.setdefault(incidents.unit_of(keys[change.slot]), []).append(change)
    incident_of: dict[tuple[int, int], str] = {}
    for unit, own in by_unit.items():
        for run in incidents.group_overlapping(
            [incidents.joining_window(c.detected, c.interval) for c in own]
        ):
            id_ = incidents.incident_id(unit, own[run[0]].detected)
            incident_of |= {(own[place].slot, own[place].detected): id_ for place in run}
    ended = {
        (ending.slot, ending.detected, found is crossings): ending.resolution
        for found in (findings, crossings)
        for ending in found.endings
    }
    alerts = [
        ReplayedAlert(
            c, incident_of[c.slot, c.detected], ended.get((c.slot, c.detected, c.kind == "limit"))
        )
        if c.undoes is None
        else ReplayedAlert(c, incident_of[c.slot, c.undoes], "recovery")
        for c in changes
    ]
    untold = sorted(filter(None, findings.suppressed.values()), key=lambda u: u.change.detected)
    return alerts, untold
