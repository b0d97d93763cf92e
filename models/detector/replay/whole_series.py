"""Finding the alerts and incidents of complete series, for `algedonic detect` and backtests.

The series go through the same `Detector` as in the live service. This module adds, in memory, what
the service does with its database: it checks the relations between series, groups the alerts into
incidents, and notes how each alert ended.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.detector import incidents
from models.detector.active_when import RunStateRule
from models.detector.detector_settings import DetectorSettings
from models.detector.findings import Change, Findings, SuppressedChange
from models.detector.limits import Limits
from models.detector.pipeline import Detector
from models.detector.relations import relation_model, time_grid
from models.detector.relations.time_grid import Observed
from models.detector.settings import FilterSettings

BATCH_SIZE = 100_000  # observations between two progress reports


class ReplayedAlert(NamedTuple):
    """`change.slot` and `change.related` are indexes into the list of series."""

    change: Change
    incident: str
    resolution: str | None


def find_alerts(
    series: Mapping[str, Observed],
    settings: FilterSettings,
    bounds: Limits | None = None,
    active_when: RunStateRule | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
    run_state: Observed | None = None,
) -> tuple[list[ReplayedAlert], list[SuppressedChange]]:
    """Return the alerts and the suppressed changes, each in order of detection.

    Args:
        series: The times and values of each series, by key. The settings apply to all of them.
        on_progress: Is called with the fraction of the observations that has been processed.
        run_state: The readings of the series that `active_when` names, if it is not in `series`.
    """
    if active_when and run_state is None:
        run_state = _without_missing(series[active_when.series], settings)
    detector_settings = DetectorSettings(settings, bounds or Limits(), active_when)
    while_on, changes, crossings = _detect(series, detector_settings, run_state, on_progress)
    if relation_model.is_eligible(settings):
        _add_relation_changes(while_on, settings, changes)
    suppressed = [change for change in changes.suppressed.values() if change]
    suppressed.sort(key=lambda item: item.change.detected)
    return _as_alerts(list(series), changes, crossings), suppressed


def _without_missing(observed: Observed, settings: FilterSettings) -> Observed:
    times, values = observed
    is_reading = ~np.isin(values, settings.missing)
    return times[is_reading], values[is_reading]


def _detect(
    series: Mapping[str, Observed],
    settings: DetectorSettings,
    run_state: Observed | None,
    on_progress: Callable[[float], None],
) -> tuple[dict[str, Observed], Findings, Findings]:
    """Return the observations whose machine was on, the changes, and the limit crossings."""

    def read_run_states(
        spans: Mapping[RunStateRule, tuple[int, int]],
    ) -> dict[RunStateRule, Observed]:
        assert run_state is not None
        [(rule, span)] = spans.items()
        rows = rule.readings_needed(run_state[0], *span)
        return {rule: (run_state[0][rows], run_state[1][rows])}

    detector, changes, crossings = Detector(len(series)), Findings(), Findings()
    done, total = 0, sum(len(times) for times, _ in series.values())
    while_on = {}
    for key, (times, values) in series.items():
        slot, is_on = detector.add(settings), np.ones(len(times), bool)
        for start in range(0, len(times), BATCH_SIZE):
            rows = slice(start, start + BATCH_SIZE)
            result = detector.update(slot, times[rows], values[rows], read_run_states)
            changes.extend(result.changes)
            crossings.extend(result.crossings)
            if result.is_on is not None:
                is_on[rows] = result.is_on
            done += len(times[rows])
            on_progress(done / total)
        while_on[key] = (times, values) if is_on.all() else (times[is_on], values[is_on])
    return while_on, changes, crossings


def _add_relation_changes(
    series: Mapping[str, Observed], settings: FilterSettings, findings: Findings
) -> None:
    """Add the series that stopped following others, unless they have just had their own alert."""
    slot_of = {key: slot for slot, key in enumerate(series)}
    candidates = {}
    for key, observed in series.items():
        times, values = _without_missing(observed, settings)
        if len(times) >= time_grid.INTERVAL_SAMPLE_SIZE:
            candidates[key] = times, values
    detection_times: dict[int, list[int]] = {}
    for slot, detected in findings.changes:
        detection_times.setdefault(slot, []).append(detected)
    for group in relation_model.groups(candidates):
        members, slots = [candidates[key] for key in group], [slot_of[key] for key in group]
        model = relation_model.RelationModel([time_grid.interval_of(times) for times, _ in members])
        found = model.advance(members, max(int(times[-1]) for times, _ in members))
        for change in found.changes.values():
            slot, related = slots[change.slot], tuple(slots[member] for member in change.related)
            is_new = not relation_model.is_already_alerted(change, detection_times.get(slot, ()))
            if is_new and relation_model.matches_direction(change, settings):
                findings.add(replace(change, slot=slot, related=related))
                findings.endings += [
                    ending._replace(slot=slot)
                    for ending in found.endings
                    if (ending.slot, ending.detected) == (change.slot, change.detected)
                ]


def _as_alerts(keys: Sequence[str], changes: Findings, crossings: Findings) -> list[ReplayedAlert]:
    found = [*changes.changes.values(), *crossings.changes.values()]
    found.sort(key=lambda change: (change.detected, change.slot))
    incident_of = _incident_ids(keys, (change for change in found if change.undoes is None))
    # A change and a crossing may be detected at the same time, so their endings are kept apart.
    resolutions = {
        (ending.slot, ending.detected, findings is crossings): ending.resolution
        for findings in (changes, crossings)
        for ending in findings.endings
    }

    def as_alert(change: Change) -> ReplayedAlert:
        if change.undoes is not None:
            return ReplayedAlert(change, incident_of[change.slot, change.undoes], "recovery")
        resolution = resolutions.get((change.slot, change.detected, change.kind == "limit"))
        return ReplayedAlert(change, incident_of[change.slot, change.detected], resolution)

    return [as_alert(change) for change in found]


def _incident_ids(keys: Sequence[str], changes: Iterable[Change]) -> dict[tuple[int, int], str]:
    """Group changes that are in order of detection. The result is by slot and detection time."""
    by_unit: dict[str, list[Change]] = {}
    for change in changes:
        by_unit.setdefault(incidents.unit_of(keys[change.slot]), []).append(change)
    ids = {}
    for unit, members in by_unit.items():
        windows = [incidents.joining_window(change.detected, change.interval) for change in members]
        for group in incidents.group_overlapping(windows):
            incident_id = incidents.incident_id(unit, members[group[0]].detected)
            for index in group:
                ids[members[index].slot, members[index].detected] = incident_id
    return ids
