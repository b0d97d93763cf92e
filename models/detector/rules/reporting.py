"""An alert's facts as they are reported: values that the series had, and words for its size."""

import math

from models.detector import constants as K
from models.detector import wording
from models.detector.filter.state import RING_SIZE
from models.detector.findings import LEVEL_KINDS, Change
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.exceedances import Exceedance

_RECORDS = {
    "away_short": ("its largest move", "its first move"),
    "away_long": ("its largest lasting move", "its first lasting move"),
    "edge_short": ("its largest jump", "its first jump"),
    "edge_long": ("its largest lasting jump", "its first lasting jump"),
    "rough": ("its roughest spell", "its first rough spell"),
    "swing": ("its widest swings", "its first swings"),
    "spikes": ("its thickest run of spikes", "its first run of spikes"),
    "hold": ("its longest time at one value", ""),
    "stay": ("its longest time in this state", ""),
}


def compare_with_history(
    size: float, largest: float, seconds: float, name_of_largest: str, name_of_first: str = ""
) -> str:
    """Say how `size` stands beside the `largest` of its kind in the last `seconds`."""
    span = wording.duration(seconds)
    if not largest:
        return f"{name_of_first or name_of_largest} in {span}"
    if size < K.RECHECK_GROWTH * largest:
        return f"matched only once in {span}"
    return f"{wording.times(size / largest)} {name_of_largest} in {span}"


def describe_exceedance(exceedance: Exceedance, evidence: Evidence) -> str:
    return compare_with_history(
        exceedance.size, exceedance.largest, evidence.history_seconds, *_RECORDS[exceedance.measure]
    )


def _broken_record(c: Candidate, e: Evidence) -> float | None:
    """The largest earlier move over as many rows, if this one has passed it."""
    largest = 0.0 if e.is_classic else e.largest_moves(c.rows)[0]
    has_passed = (
        not e.is_classic
        and e.rows >= K.YOUNG_SERIES_ROWS
        and abs(c.move) >= K.RECHECK_GROWTH * largest
    )
    return largest if has_passed else None


def describe_change(change: Candidate, exceedance: Exceedance | None, evidence: Evidence) -> str:
    if exceedance:
        return describe_exceedance(exceedance, evidence)
    if (largest := _broken_record(change, evidence)) is not None:
        return compare_with_history(
            abs(change.move), largest, evidence.history_seconds, *_RECORDS["away_short"]
        )
    return f"{wording.times(abs(change.move) / change.noise) if change.noise else 'far beyond'} its usual noise"


def size_ratio(change: Candidate, exceedance: Exceedance | None, evidence: Evidence) -> float:
    """`how_unusual` as a number. However rare it is, a move within the noise is a small one."""
    record = _broken_record(change, evidence) or 0.0
    if exceedance:
        record = abs(change.move) * exceedance.largest / exceedance.size
    record = max(record, K.MIN_REFERENCE_DEVIATIONS * change.noise)
    return abs(change.move) / record if record else math.inf


def _really_had(before: float, after: float, onset: int, e: Evidence) -> tuple[float, float]:
    """Estimates can overshoot, most of all with a cycle. Hold them within the readings."""
    if e.is_off_scale:
        return before, e.value
    rows, ever = e.rows_since(onset), [*e.observed_range, *e.latest_range(), e.value]
    is_recent = rows <= min(e.history.filled[0], RING_SIZE)
    since = [*e.latest_range(max(rows, 1)), e.value] if is_recent else ever
    return min(max(before, min(ever)), max(ever)), min(max(after, min(since)), max(since))


def change_from_alert(
    slot: int, alert: TrackedAlert, evidence: Evidence, is_new: bool = False
) -> Change:
    before, after, turns = alert.before + alert.season, alert.after + alert.season, 0.0
    if alert.kind == "slope":
        before, after = (
            alert.before_slope * evidence.interval,
            alert.after_slope * evidence.interval,
        )
        moved, rows = (
            alert.after - alert.before,
            (evidence.now - alert.onset) / evidence.microseconds(1),
        )
        if after == before and rows > 0:  # it moved during a gap, where no slope was measured
            after += moved / rows
    elif not (evidence.is_classic or alert.is_reading):
        held = _really_had(before, after, alert.onset, evidence)
        is_still_a_move = (held[1] - held[0]) * (after - before) > 0
        before, after = (
            held if is_still_a_move or alert.kind != "step" else (held[0], evidence.value)
        )
    if (
        (turn := evidence.settings.wraps)
        and not evidence.settings.counter
        and alert.kind != "slope"
    ):
        turns = turn * (math.floor(after / turn) - math.floor(before / turn))
        before, after = before % turn, after % turn
    away = alert.after - alert.normal if alert.kind in LEVEL_KINDS else 0.0
    side = alert.direction if alert.undoes else (away > 0) - (away < 0)
    facts = (
        alert.kind,
        alert.onset,
        alert.detected,
        alert.probability,
        before,
        after,
        evidence.interval,
    )
    change = Change(slot, *facts, is_new, alert.undoes, alert.unusual, side, turns)
    change.size = abs(alert.after - alert.before)
    change.level, change.as_of = evidence.level + evidence.season, evidence.now
    return change


def change_from_candidate(slot: int, change: Candidate, evidence: Evidence) -> Change:
    return change_from_alert(
        slot,
        TrackedAlert.from_candidate(change, change.accepted, evidence.season),
        evidence,
        is_new=True,
    )
