"""Turns a tracked alert into the `Change` that is reported, and words how unusual it is."""

import math
from dataclasses import replace

from models.detector import constants, wording
from models.detector.filter.state import RING_SIZE
from models.detector.filter.usual_range import SHORT
from models.detector.findings import CYCLE_KINDS, LEVEL_KINDS, MOVE_KINDS, Change
from models.detector.rules import measurements
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.exceedances import Exceedance

_DURATIONS = {"hold": "time at one value", "stay": "time in this state"}


def describe_exceedance(exceedance: Exceedance, evidence: Evidence) -> str | None:
    """Compare a frozen series with its longest earlier rest.

    The other measures are relative to a moving centre, or merge faults that follow each other. A
    ratio of their peaks is not what a person would measure, so it is not reported.
    """
    if exceedance.measure not in _DURATIONS:
        return None
    span = wording.duration(evidence.history_seconds)
    if exceedance.size <= exceedance.largest:
        # `store.alerts.summaries` recognises this phrase and rewrites it as a full sentence.
        return f"matched only once in {span}"
    if exceedance.largest < 2 * evidence.reading_interval:
        return f"its first run of equal readings in the last {span}"
    longest = wording.duration(exceedance.largest, is_precise=True)
    name = _DURATIONS[exceedance.measure]
    return f"longer than its longest {name} in the last {span}, which was {longest}"


def _compare_with_usual_range(level: float, evidence: Evidence) -> str | None:
    usual = evidence.history.usual_range
    if evidence.is_classic or not usual.updated_row:
        return None
    low, high = (evidence.origin + evidence.unit * edge[SHORT] for edge in (usual.low, usual.high))
    place = "within" if low <= level <= high else "near"
    if (
        max(low - level, level - high)
        > constants.RETURN_SHARE * evidence.unit * usual.margin[SHORT]
    ):
        place = "above" if level > high else "below"
    if place in ("within", "near") and evidence.has_cycle:
        return None  # the range of a whole cycle says nothing about one point of it
    if low < high:
        return f"{place} its usual range of {' to '.join(wording.format_pair(low, high))}"
    if place in ("above", "below"):
        return f"{place} its usual level of {wording.format_pair(low, level)[0]}"
    return "near its usual level"


def _compare_with_earlier_swing(change: Change, swing: float, evidence: Evidence) -> str | None:
    earlier = measurements.readings_before(change.onset, evidence)
    if len(earlier) < constants.NEW_LEVEL_ROWS:
        return None
    low, high = float(earlier.min()), float(earlier.max())
    if not 0 < constants.SIMILAR_SIZE_RATIO * (high - low) < swing:
        return None
    span = wording.duration((len(earlier) - 1) * evidence.reading_interval, is_precise=True)
    extremes = " to ".join(wording.format_pair(low, high))
    return f"wider than its range of {extremes} in the {span} before"


def _comparison(alert: TrackedAlert, change: Change, evidence: Evidence) -> str | None:
    """How the reported values compare with the series' history. It follows "That is"."""
    measured = change.measured or {}
    if alert.kind not in (*LEVEL_KINDS, "noise"):
        return alert.unusual
    if evidence.settings.wraps and not evidence.settings.counter:
        return None  # an angle has no range
    if "low" in measured:
        return _compare_with_earlier_swing(change, measured["high"] - measured["low"], evidence)
    if alert.trend or "expected" in measured or not (measured or alert.kind == "step"):
        return None  # the usual range says little about a series that is expected to move
    if evidence.rows_since(change.onset) > 2 * evidence.rows / 3:
        return None  # the range was learned mostly from the change itself
    return _compare_with_usual_range(measured.get("to_level", change.after), evidence)


def _clamp_to_readings(
    before: float, after: float, onset: int, evidence: Evidence
) -> tuple[float, float]:
    """Keep estimates within the range of the real readings. They can overshoot with a cycle."""
    if evidence.is_off_scale:
        return before, evidence.value
    rows = evidence.rows_since(onset)
    ever = since_onset = [*evidence.observed_range, *evidence.latest_range(), evidence.value]
    if rows <= min(evidence.history.filled[0], RING_SIZE):
        since_onset = [*evidence.latest_range(max(rows, 1)), evidence.value]
    return (
        min(max(before, min(ever)), max(ever)),
        min(max(after, min(since_onset)), max(since_onset)),
    )


def _reported_slopes(alert: TrackedAlert, evidence: Evidence) -> tuple[float, float]:
    """The rise per interval, before and after."""
    before, after = alert.before_slope * evidence.interval, alert.after_slope * evidence.interval
    rows = (evidence.now - alert.onset) / evidence.microseconds(1)
    if after == before and rows > 0:  # the series moved during a gap, so no slope was measured
        after += (alert.after - alert.before) / rows
    return before, after


def _reported_levels(alert: TrackedAlert, evidence: Evidence) -> tuple[float, float]:
    """The levels before and after, with the cycle added back."""
    before, after = alert.before + alert.season, alert.after + alert.season
    if evidence.is_classic or alert.is_reading:
        return before, after
    clamped_before, clamped_after = _clamp_to_readings(before, after, alert.onset, evidence)
    keeps_direction = (clamped_after - clamped_before) * (after - before) > 0
    if alert.kind == "step" and not keeps_direction:
        return clamped_before, evidence.value
    return clamped_before, clamped_after


def change_from_alert(
    slot: int, alert: TrackedAlert, evidence: Evidence, is_new: bool = False
) -> Change:
    change = _estimated_change(slot, alert, evidence, is_new)
    if change.onset != alert.onset:  # a refined onset is never reported as after the detection
        alert = replace(alert, onset=change.onset)
    change.measured = measurements.measure(alert, *_reported_levels(alert, evidence), evidence)
    change.unusual = _comparison(alert, change, evidence)
    return change


def _estimated_change(slot: int, alert: TrackedAlert, evidence: Evidence, is_new: bool) -> Change:
    wrap_offset = 0.0
    if alert.kind in CYCLE_KINDS:
        before, after = alert.before, alert.after
    elif alert.kind == "slope":
        before, after = _reported_slopes(alert, evidence)
    else:
        before, after = _reported_levels(alert, evidence)
        if (circle := evidence.settings.wraps) and not evidence.settings.counter:
            wrap_offset = circle * (math.floor(after / circle) - math.floor(before / circle))
            before, after = before % circle, after % circle
    departure = alert.after - alert.normal if alert.kind in MOVE_KINDS else 0.0
    return Change(
        slot=slot,
        kind=alert.kind,
        onset=min(alert.onset, alert.detected),
        detected=alert.detected,
        probability=alert.probability,
        before=before,
        after=after,
        interval=evidence.interval,
        is_new=is_new,
        undoes=alert.undoes,
        side=alert.direction if alert.undoes else (departure > 0) - (departure < 0),
        wrap_offset=wrap_offset,
        size=abs(alert.after - alert.before),
        level=evidence.level + evidence.season,
        as_of=evidence.now,
        medium_at=alert.medium_at,
        high_at=alert.high_at,
    )


def change_from_candidate(slot: int, change: Candidate, evidence: Evidence) -> Change:
    """Describe a suppressed change like an alert. These are frequent, so they are not measured."""
    alert = TrackedAlert.from_candidate(change, change.accepted, evidence.season)
    return _estimated_change(slot, alert, evidence, is_new=True)
