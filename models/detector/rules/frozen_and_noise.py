"""Opens and ends frozen and noise alerts. Each lasts as long as its measure stays unusual."""

import math

import numpy as np

from models.detector import constants
from models.detector.filter import state
from models.detector.filter.history import measures
from models.detector.findings import MOVE_KINDS
from models.detector.rules import cycle_changes, exceedances, gross_changes, reporting, resolution
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Evidence
from models.detector.rules.exceedances import Exceedance
from models.detector.rules.rule_context import RuleContext


def handle_frozen(context: RuleContext, exceedance: Exceedance) -> None:
    """Open a frozen alert: the series has stayed unusually long at one value or in one state."""
    evidence, alert_state = context.evidence, context.alert_state
    is_one_value = exceedance.measure == "hold"
    onset = int(evidence.history.hold_began if is_one_value else evidence.history.stay_began)
    # A trip to a constant 0 already has a step alert.
    since = onset - evidence.microseconds(constants.SAME_CHANGE_INTERVALS)
    since -= 0.0 if is_one_value else 1e6 * evidence.cycle_period()
    has_level_alert = any(
        alert.kind in MOVE_KINDS and alert.detected >= since for alert in alert_state.open
    )
    if has_level_alert or alert_state.open_of_kind("frozen"):
        return
    if resolution.is_ordinary_rest(exceedance.size, evidence):
        return
    if is_one_value:
        level = evidence.value
    elif _is_resting_in_a_usual_state(exceedance, evidence):
        level = float(np.median([*evidence.entries(0, constants.LONG_WINDOW), evidence.value]))
    else:
        return
    detected = context.unique_detection_time(evidence.now)
    _open(context, TrackedAlert("frozen", onset, detected, 1.0, level, level), exceedance)


def _is_resting_in_a_usual_state(exceedance: Exceedance, evidence: Evidence) -> bool:
    """Whether a series that switches regularly has been flat for the last half of this stay."""
    durations = evidence.peak_sizes(exceedance.peak_index)
    rows = exceedance.size / evidence.reading_interval / 2
    scale = int((state.RING_SIZE * measures.BLOCKS).searchsorted(rows))
    scale = min(max(scale, 1), state.SCALES - 1)
    recent = evidence.entries(scale, math.ceil(rows / measures.BLOCKS[scale]))
    switches_regularly = durations[-1] >= constants.RETURN_SHARE * durations[1]
    floor, peak = evidence.cycle_range()
    tolerance = constants.RETURN_SHARE * min(evidence.spread(-1), peak - floor)
    is_flat = len(recent) > 0 and np.ptp(recent) <= tolerance
    is_machine = evidence.cycle_period() or (switches_regularly and evidence.has_two_levels)
    return bool(is_flat and is_machine)


def handle_noise(context: RuleContext, exceedance: Exceedance) -> None:
    """Open or update a noise alert: the series is unusually rough, oscillating or spiky."""
    evidence, alert_state, window = context.evidence, context.alert_state, exceedance.window
    is_fast_swing = exceedance.measure == "swing" and window < state.RING_SIZE
    if is_fast_swing and _midrange_crossings(evidence) < constants.RECURRENCE_COUNT:
        # Two steps in quick succession are not an oscillation.
        exceedances.recheck_at_next_update(exceedance, evidence)
        return

    readings = np.append(evidence.entries(0, window), evidence.value)
    level = float(np.median(readings)) if window > state.RING_SIZE else evidence.centre()
    furthest = float(readings[np.abs(readings - level).argmax()])
    size = abs(furthest - level) / 2 if exceedance.measure == "spikes" else exceedance.size
    if resolution.is_ordinary_move(size, window, evidence):
        return
    if cycle_changes.explains_noise(context, furthest):
        return
    if existing := alert_state.open_of_kind("noise"):
        is_recent = evidence.now - existing.detected < evidence.microseconds(constants.EPISODE_ROWS)
        if is_recent or size < constants.SIGNIFICANT_ERRORS * existing.peak:
            existing.peak, existing.normal_since = max(existing.peak, size), None
            return
        context.end(existing, "superseded")

    noisy_rows = _rows_since_noise_grew(exceedance, evidence)
    onset = evidence.now - round(1e6 * evidence.reading_interval * noisy_rows)
    detected = context.unique_detection_time(evidence.now)
    alert = TrackedAlert("noise", onset, detected, 1.0, level, furthest, peak=size)
    since = evidence.now - evidence.microseconds(max(2 * window, constants.EPISODE_ROWS))
    level_alert = next((old for old in alert_state.level_alerts if old.detected >= since), None)
    if not level_alert:
        _open(context, alert, exceedance)
    elif abs(level_alert.peak) <= constants.SIMILAR_SIZE_RATIO * size:
        # The first swing was mistaken for a step, so that alert becomes the noise alert. A larger
        # step is left alone: a machine has started, and is simply noisier than at rest.
        alert_state.open.remove(level_alert)
        if pending := alert_state.pending_change:
            pending.alert, pending.is_closed = None, True
        alert.onset, alert.detected = min(level_alert.onset, onset), level_alert.detected
        alert.medium_at, alert.high_at = level_alert.medium_at, level_alert.high_at
        _open(context, alert, exceedance, is_new=False)


def _midrange_crossings(evidence: Evidence) -> int:
    """How often the latest readings have crossed the middle of their range."""
    readings = evidence.entries(0, constants.LONG_WINDOW + 2 * constants.SHORT_WINDOW)
    return int(np.diff(readings > (readings.min() + readings.max()) / 2).sum())


def _rows_since_noise_grew(exceedance: Exceedance, evidence: Evidence) -> int:
    """When the moves between readings grew, estimated by the minimum of their CUSUM."""
    moves = np.sqrt(np.abs(np.diff(evidence.entries(0))))
    if exceedance.window > state.RING_SIZE or len(moves) < constants.MEDIUM_WINDOW:
        return exceedance.window // 2
    return len(moves) - int((moves - moves.mean()).cumsum().argmin()) - 2


def _open(
    context: RuleContext, alert: TrackedAlert, exceedance: Exceedance, is_new: bool = True
) -> None:
    alert.measure_index = exceedance.peak_index
    alert.unusual = reporting.describe_exceedance(exceedance, context.evidence)
    exceedances.trigger_when_over(exceedance, context.evidence)
    context.alert_state.open.append(alert)
    if gross_changes.is_gross_condition(alert, exceedance, context.evidence):
        alert.raise_priority(context.evidence.now)
    context.report_alert(alert, is_new)


def handle_return_to_normal(context: RuleContext, index: int) -> None:
    """End the alert of the measure at `index`, which is ordinary again.

    A frozen alert ends at once. Noise is often intermittent, so a noise alert ends only after the
    measure has stayed ordinary for EPISODE_ROWS.
    """
    evidence = context.evidence
    alert = next((old for old in context.alert_state.open if old.measure_index == index), None)
    if alert and alert.kind == "noise":
        interval = 1e6 * evidence.reading_interval
        block = constants.BLOCK_FACTOR ** (index // state.MEASURES_PER_SCALE % state.SCALES)
        # Each ordinary update calls this function, so a longer gap means that the noise came back.
        max_gap = interval * constants.SIMILAR_SIZE_RATIO * constants.BLOCK_FACTOR * block
        if alert.normal_since is None or evidence.now - alert.active_until > max_gap:
            alert.normal_since = evidence.now
        alert.active_until = evidence.now
        if evidence.now - alert.normal_since < interval * constants.EPISODE_ROWS:
            return
    exceedances.clear_end_trigger(index, evidence)
    if alert:
        context.end(alert, "returned")
