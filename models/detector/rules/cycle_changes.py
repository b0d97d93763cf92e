"""Opens and ends the alerts of cycling equipment: `period`, `duty`, `floor` and `peak`.

`filter.history.turns` and `filter.history.floor` take the measures. A machine that stops cycling
gets a `frozen` alert instead (see `frozen_and_noise`).
"""

import math

from models.arrays import Record
from models.detector import constants
from models.detector.filter import state
from models.detector.filter.history import floor, turns
from models.detector.findings import CYCLE_KINDS, MOVE_KINDS
from models.detector.rules import exceedances, gross_changes
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Evidence
from models.detector.rules.exceedances import Exceedance
from models.detector.rules.rule_context import RuleContext

_MEASURES = range(state.TURN_MEASURES)  # CYCLE_KINDS has their names, in this order
_LEVELS = (state.FLOOR, state.PEAK)


def handle_turns(context: RuleContext) -> None:
    """The latest turns differ from the usual ones, or are again as they were before an alert."""
    record = context.evidence.turns
    if returned := [measure for measure in _MEASURES if turns.has_returned(record, measure)]:
        return _handle_return(context, returned)
    changed = [measure for measure in _MEASURES if turns.has_changed(record, measure)]
    if state.DUTY in changed and any(_has_moved(record, measure) for measure in _LEVELS):
        changed.remove(state.DUTY)  # "high" now means another level, so the duties do not compare
    if not changed or any(_is_heading_back(record, measure) for measure in changed):
        return

    if not record["has_alert"].any():
        record["normal"] = record["usual"]
    # One fault often changes several measures. The alert names the one that changed most.
    measure = max(changed, key=lambda measure: _size(record, measure))
    if _size(record, measure) >= 1:
        _report(context, measure)
        record["has_alert"][measure] = True
    turns.adopt_latest(record)


def _size(record: Record, measure: int) -> float:
    """How far a measure is from normal, in multiples of the smallest change that matters."""
    departure = turns.recent(record, measure) - record["normal"][measure]
    return float(abs(departure) / turns.min_change(record, measure))


def _has_moved(record: Record, measure: int) -> bool:
    move = turns.recent(record, measure) - record["usual"][measure]
    return bool(abs(move) > turns.min_change(record, measure))


def _is_heading_back(record: Record, measure: int) -> bool:
    """Whether a measure has an alert, and is now nearer to normal than it was."""
    normal, usual = record["normal"][measure], record["usual"][measure]
    departure = abs(turns.recent(record, measure) - normal)
    return bool(record["has_alert"][measure] and departure < abs(usual - normal))


def _handle_return(context: RuleContext, measures: list[int]) -> None:
    record = context.evidence.turns
    for measure in measures:
        record["has_alert"][measure] = False
        if alert := _open_alert(context, measure):
            context.end(alert, "returned")
    if record["has_alert"].any():
        turns.adopt_latest(record)
    else:
        record["usual"] = record["normal"]


def _open_alert(context: RuleContext, measure: int) -> TrackedAlert | None:
    """The alert that the turns raised for a measure. `handle_raised_floor` keeps its own."""
    alert = context.alert_state.open_of_kind(CYCLE_KINDS[measure])
    return alert if alert and alert.measure_index is None else None


def _reported_value(measure: int, value: float, evidence: Evidence) -> float:
    """A measure in seconds, as a share of the time, or in the series' units."""
    if measure == state.PERIOD:
        return math.exp(value)
    if measure == state.DUTY:
        return 1 / (1 + math.exp(-value))
    return float(evidence.origin + evidence.unit * value)


def _report(context: RuleContext, measure: int) -> None:
    evidence, record = context.evidence, context.evidence.turns
    before = _reported_value(measure, float(record["normal"][measure]), evidence)
    after = _reported_value(measure, turns.recent(record, measure), evidence)
    onset = int(record["began"][-1])
    # The change may have begun in the turn before the first one that shows it.
    since = onset - round(1e6 * evidence.cycle_period())
    if _needs_no_alert(context, measure, after - before, since):
        return

    alert, is_new = _open_alert(context, measure), False
    if alert and alert.active_until >= since and (after - before) * alert.direction > 0:
        alert.after = after  # the same change has gone further
    else:
        if alert:
            context.end(alert, "superseded")
        detected = context.unique_detection_time(evidence.now)
        alert = TrackedAlert(CYCLE_KINDS[measure], onset, detected, 1.0, before, after)
        is_new = not _take_over(context, alert, since)
        context.alert_state.open.append(alert)
    alert.active_until = evidence.now
    is_large = _size(record, measure) >= constants.GROSS_CYCLE_CHANGE
    if is_large and gross_changes.is_gross_cycle(evidence):
        alert.raise_priority(evidence.now)
    context.report_alert(alert, is_new)


def _needs_no_alert(context: RuleContext, measure: int, move: float, since: int) -> bool:
    evidence = context.evidence
    if measure in _LEVELS:
        was_explained = evidence.turns["has_alert"][measure] and not _open_alert(context, measure)
        is_explained = _has_level_alert(context, state.NEVER if was_explained else since)
        return is_explained or _is_excluded_by_settings(move, evidence)
    # A run of three readings in place of two may be only rounding.
    rows = abs(move) * evidence.cycle_period() / evidence.reading_interval
    return measure == state.DUTY and rows <= constants.MAX_SPIKE_ROWS


def _take_over(context: RuleContext, alert: TrackedAlert, since: int) -> bool:
    """Replace an alert that took the first short turns for noise, and keep its id."""
    older = context.alert_state.open_of_kind("noise")
    if not older or older.detected < since:
        return False
    context.alert_state.open.remove(older)
    alert.onset, alert.detected = min(alert.onset, older.onset), older.detected
    alert.medium_at, alert.high_at = older.medium_at, older.high_at
    return True


def _has_level_alert(context: RuleContext, since: int) -> bool:
    """Whether an open alert already says that the series moved at or after `since`."""
    return any(
        max(alert.detected, alert.active_until) >= since
        for alert in context.alert_state.open
        if alert.kind in MOVE_KINDS or alert.measure_index == state.ABOVE_FLOOR
    )


def _is_excluded_by_settings(move: float, evidence: Evidence) -> bool:
    settings = evidence.settings
    return abs(move) < settings.min_change or settings.direction == ("down" if move > 0 else "up")


def explains_noise(context: RuleContext, reading: float) -> bool:
    """Whether a reading only looks erratic because the turns are short, which has an alert."""
    floor, peak = context.evidence.cycle_range()
    margin = constants.RETURN_SHARE * (peak - floor)
    has_alert = any(alert.kind in ("period", "duty") for alert in context.alert_state.open)
    return has_alert and floor - margin < reading < peak + margin


def is_usual_excursion(evidence: Evidence, level: float, began: int) -> bool:
    """Whether a move to `level` is so far no larger and no longer than the cycle always makes.

    The usual range can miss a short part of a cycle, such as a freezer's defrost. A cycle that the
    series has not had for most of its history may be a fault that keeps coming back.
    """
    period, count = evidence.cycle_period(), evidence.history.turns.count
    is_old = count * period > (1 - constants.RETURN_SHARE) * evidence.history_seconds
    if not (period and (is_old or count == round(constants.NOISE_MEMORY))):
        return False
    floor, peak = evidence.cycle_range()
    margin = constants.RETURN_SHARE * (peak - floor)
    stay = evidence.peak_sizes(state.STAY_HIGH + evidence.history.is_low)[1]
    is_short = (evidence.now - began) * 1e-6 < min(stay + constants.RETURN_SHARE * period, period)
    return is_short and floor - margin < level < peak + margin


def handle_raised_floor(context: RuleContext, exceedance: Exceedance) -> None:
    """Open a floor alert: the series still goes up and down, but no longer reaches its floor."""
    evidence, history = context.evidence, context.evidence.history
    onset = int(history.floor.visited)
    if context.alert_state.open_of_kind("floor") or _has_level_alert(context, onset):
        return
    before = evidence.origin + evidence.unit * history.floor.level
    # `lowest` covers only the last part of the time, which may have had no quiet moment.
    later_half = evidence.readings_since((onset + evidence.now) // 2)
    after = float(later_half.min(initial=evidence.origin + evidence.unit * history.floor.lowest))
    if not _has_left_a_true_floor(exceedance, evidence):
        return
    if _is_excluded_by_settings(after - before, evidence):
        return
    detected = context.unique_detection_time(evidence.now)
    alert = TrackedAlert("floor", onset, detected, 1.0, before, after)
    alert.measure_index = exceedance.peak_index
    if after - before >= evidence.spread(-1):
        alert.raise_priority(evidence.now)
    exceedances.trigger_when_over(exceedance, evidence)
    context.alert_state.open.append(alert)
    context.report_alert(alert, is_new=True)


def _has_left_a_true_floor(exceedance: Exceedance, evidence: Evidence) -> bool:
    """Whether the floor was one exact level, where the series spent much time and often returned.

    Every series has a lowest level. For most it is only where they happened to turn.
    """
    history, found = evidence.history, evidence.history.floor
    spread, tolerance = history.spread[-1], floor.tolerance(evidence.history_record)
    absences = evidence.peak_sizes(exceedance.peak_index)
    return bool(
        max(2 * tolerance, history.resolution) < constants.FLOOR_TOLERANCE[1] * spread
        and found.lowest - found.level > constants.SIMILAR_SIZE_RATIO * tolerance
        and found.visits > constants.NEGLIGIBLE_SHARE * history.rows
        and evidence.history_seconds > constants.DAY_SECONDS  # or the floor may be a short dip
        and found.returns >= 2 * constants.MIN_TURNS
        and absences[-1] >= absences[1] / 2
        # It still goes up and down. If it has stopped, that is a step or a frozen alert.
        and history.peaks[state.STAY_HIGH + history.is_low].size < exceedance.size / 2
    )
