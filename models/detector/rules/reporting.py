"""Turns a tracked alert into the `Change` that is reported, and words how unusual it is."""

import math

from models.detector import constants, wording
from models.detector.filter.state import RING_SIZE
from models.detector.findings import MOVE_KINDS, Change
from models.detector.rules import measurements
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.exceedances import Exceedance

# For each measure, the names of its largest peak and of its first.
_PHRASES = {
    "offset_short": ("its largest move", "its first move"),
    "offset_long": ("its largest lasting move", "its first lasting move"),
    "jump_short": ("its largest jump", "its first jump"),
    "jump_long": ("its largest lasting jump", "its first lasting jump"),
    "rough": ("its highest noise level", "its first noisy period"),
    "swing": ("its largest oscillation", "its first oscillation"),
    "spikes": ("its highest rate of spikes", "its first burst of spikes"),
    "hold": ("its longest time at one value", ""),
    "stay": ("its longest time in this state", ""),
}


def compare_with_history(
    size: float, largest: float, seconds: float, name_of_largest: str, name_of_first: str = ""
) -> str:
    """Say how `size` compares with the `largest` earlier size in the last `seconds`.

    >>> compare_with_history(6, 2, 144_000, "its largest move")
    'three times its largest move in the last 40 hours'
    """
    span = wording.duration(seconds)
    if not largest:
        return f"{name_of_first or name_of_largest} in the last {span}"
    if size < constants.RECHECK_GROWTH * largest:
        # `store.alerts.summaries` recognises this phrase and rewrites it as a full sentence.
        return f"matched only once in {span}"
    return f"{wording.times(size / largest)} {name_of_largest} in the last {span}"


def describe_exceedance(exceedance: Exceedance, evidence: Evidence) -> str:
    phrases = _PHRASES[exceedance.measure]
    seconds = evidence.history_seconds
    return compare_with_history(exceedance.size, exceedance.largest, seconds, *phrases)


def _exceeded_move(change: Candidate, evidence: Evidence) -> float | None:
    """The largest earlier move of about the same duration, if `change` is clearly larger."""
    if evidence.is_classic or evidence.rows < constants.YOUNG_SERIES_ROWS:
        return None
    largest = evidence.largest_moves(change.rows)[0]
    return largest if abs(change.move) >= constants.RECHECK_GROWTH * largest else None


def describe_change(change: Candidate, exceedance: Exceedance | None, evidence: Evidence) -> str:
    """How unusual a change is: compared with the history if it exceeds that, or with the noise."""
    if exceedance:
        return describe_exceedance(exceedance, evidence)
    size = abs(change.move)
    if (largest := _exceeded_move(change, evidence)) is not None:
        phrases = _PHRASES["offset_short"]
        return compare_with_history(size, largest, evidence.history_seconds, *phrases)
    ratio = wording.times(size / change.noise) if change.noise else "far beyond"
    return f"{ratio} its usual noise"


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
    change.measured = measurements.measure(alert, *_reported_levels(alert, evidence), evidence)
    return change


def _estimated_change(slot: int, alert: TrackedAlert, evidence: Evidence, is_new: bool) -> Change:
    wrap_offset = 0.0
    if alert.kind == "slope":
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
        unusual=alert.unusual,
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
