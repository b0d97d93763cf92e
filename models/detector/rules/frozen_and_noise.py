"""Frozen and noise alerts, which last as long as their measure stays out of the ordinary."""

import math

import numpy as np

from models.detector import constants as K
from models.detector.filter import state
from models.detector.filter.history import measures
from models.detector.rules import exceedances, reporting
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Evidence
from models.detector.rules.exceedances import Exceedance
from models.detector.rules.rule_context import RuleContext


def _is_resting_in_a_usual_state(breach: Exceedance, e: Evidence) -> bool:
    occasions, rows = e.peak_sizes(breach.peak_index), breach.size / e.reading_interval / 2
    scale = min(
        max(int((state.RING_SIZE * measures.BLOCKS).searchsorted(rows)), 1), state.SCALES - 1
    )
    recent = e.entries(scale, math.ceil(rows / measures.BLOCKS[scale]))
    is_usual, near = occasions[-1] >= K.RETURN_SHARE * occasions[1], K.RETURN_SHARE * e.spread(-1)
    if not is_usual or not len(recent) or np.ptp(recent) > near:
        return False
    return bool(abs(recent.mean() - e.centre(-1)) > near)  # or it is only noise that has died down


def handle_frozen(context: RuleContext, exceedance: Exceedance) -> None:
    e, is_value = context.evidence, exceedance.measure == "hold"
    onset = int(e.history["hold_began" if is_value else "stay_began"])
    is_told = any(
        x.detected >= onset - e.microseconds(K.SAME_CHANGE_INTERVALS)
        for x in context.alert_state.level_alerts
    )
    if is_told or context.alert_state.open_of_kind("frozen"):  # a trip to a steady 0 is a step
        return
    if is_value or _is_resting_in_a_usual_state(exceedance, e):
        level = e.value if is_value else float(np.median([*e.entries(0, K.LONG_WINDOW), e.value]))
        _open(
            context,
            TrackedAlert("frozen", onset, context.unique_detection_time(e.now), 1.0, level, level),
            exceedance,
        )


def handle_noise(context: RuleContext, exceedance: Exceedance) -> None:
    e, ledger = context.evidence, context.alert_state
    readings = np.append(e.entries(0, exceedance.window), e.value)
    if (
        exceedance.measure == "swing"
        and exceedance.window < state.RING_SIZE
        and _turns(e) < K.RECURRENCE_COUNT
    ):
        return exceedances.recheck_at_next_update(
            exceedance, e
        )  # two steps in quick succession are no oscillation
    level = float(np.median(readings)) if exceedance.window > state.RING_SIZE else e.centre()
    furthest = float(readings[np.abs(readings - level).argmax()])
    size = abs(furthest - level) / 2 if exceedance.measure == "spikes" else exceedance.size
    if entry := ledger.open_of_kind("noise"):
        if size < K.SIGNIFICANT_ERRORS * entry.peak or e.now - entry.detected < e.microseconds(
            K.EPISODE_ROWS
        ):
            entry.peak, entry.normal_since = max(entry.peak, size), None
            return
        context.end(entry, "superseded")
    onset = e.now - round(1e6 * e.reading_interval * _rows_of_unrest(exceedance, e))
    entry = TrackedAlert(
        "noise", onset, context.unique_detection_time(e.now), 1.0, level, furthest, peak=size
    )
    began = e.now - e.microseconds(max(2 * exceedance.window, K.EPISODE_ROWS))
    if not (told := next((x for x in ledger.level_alerts if x.detected >= began), None)):
        _open(context, entry, exceedance)
    elif (
        abs(told.peak) <= K.SIMILAR_SIZE_RATIO * size
    ):  # or else it has started, and is rougher than at rest
        ledger.open.remove(told)  # the first swing passed for a step
        if ledger.pending_change:
            ledger.pending_change.alert, ledger.pending_change.is_closed = None, True
        entry.onset, entry.detected = min(told.onset, onset), told.detected
        _open(context, entry, exceedance, is_new=False)


def _turns(e: Evidence) -> int:
    """How often the latest readings have crossed their midrange."""
    readings = e.entries(0, K.LONG_WINDOW + 2 * K.SHORT_WINDOW)
    return int(np.diff(readings > (readings.min() + readings.max()) / 2).sum())


def _rows_of_unrest(breach: Exceedance, e: Evidence) -> int:
    """How long ago the moves between readings grew: at the turn of their cumulative sum."""
    moves = np.sqrt(np.abs(np.diff(e.entries(0))))
    if breach.window > state.RING_SIZE or len(moves) < K.MEDIUM_WINDOW:
        return breach.window // 2
    return len(moves) - int((moves - moves.mean()).cumsum().argmin()) - 2


def _open(s: RuleContext, entry: TrackedAlert, breach: Exceedance, is_new: bool = True) -> None:
    entry.measure_index, entry.unusual = (
        breach.peak_index,
        reporting.describe_exceedance(breach, s.evidence),
    )
    exceedances.trigger_when_over(breach, s.evidence)
    s.alert_state.open.append(entry)
    s.report(entry, is_new, breach.size / breach.largest if breach.largest else None)


def handle_return_to_normal(context: RuleContext, index: int) -> None:
    """End a frozen alert at once, and a noise alert once the calm has lasted: it comes in fits."""
    e, entry = (
        context.evidence,
        next((x for x in context.alert_state.open if x.measure_index == index), None),
    )
    if entry and entry.kind == "noise":
        block = K.BLOCK_FACTOR ** (index // state.MEASURES_PER_SCALE % state.SCALES)
        is_unbroken = (
            e.now - entry.active_until
            <= 1e6 * e.reading_interval * K.SIMILAR_SIZE_RATIO * K.BLOCK_FACTOR * block
        )
        if entry.normal_since is None or not is_unbroken:
            entry.normal_since = e.now
        entry.active_until = e.now
        if e.now - entry.normal_since < 1e6 * e.reading_interval * K.EPISODE_ROWS:
            return
    exceedances.clear_end_trigger(index, e)
    if entry:
        context.end(entry, "returned")
