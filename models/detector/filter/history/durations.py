"""Measures how long a series stays at one value ("hold") and in one state ("stay").

A state is the time between two swings that are larger than the series' long-run spread, such as the
time for which a pump is off. Durations are in seconds, exclude gaps, and are stored as `peaks`.
"""

from models.arrays import Record
from models.detector import constants
from models.detector.filter.history import peaks
from models.detector.filter.state import HOLD, SCALES, STAY_HIGH, STAY_LOW
from models.jit.compiler import inline_kernel, kernel


@inline_kernel
def _lengthen(history: Record, index: int, seconds: float) -> None:
    """Add to a duration in progress, and flag it for the rules if it is unusually long."""
    measure = history.peaks[index]
    measure.size = measure.peak = measure.size + seconds
    min_seconds = constants.MIN_FROZEN_ROWS * history.reading_interval
    has_peaks = measure.sizes[constants.RECURRENCE_COUNT] > 0.0
    if has_peaks and measure.size > max(measure.trigger_above, min_seconds):
        expected = peaks.expected_maximum(measure, constants.TAIL_FACTOR)
        measure.reference = expected * peaks.short_history_factor(
            history.rows, expected / history.reading_interval
        )
        if measure.size > constants.TRIGGER_MARGIN * measure.reference:
            history.crossed |= 1 << index


@inline_kernel
def _end(history: Record, index: int) -> None:
    """End a duration. If it has an alert, flag it so that the rules end the alert."""
    measure = history.peaks[index]
    if measure.trigger_below > 0.0:
        history.crossed |= 1 << index
    elif measure.size > measure.sizes[0]:
        # This is the longest so far and raised no alert. Store it twice, so that it is not
        # discounted as a lone peak.
        peaks.close_episode(measure, history.rows, history.retention_rows)
        measure.peak = measure.size
    peaks.close_episode(measure, history.rows, history.retention_rows)
    measure.size = 0.0


@kernel
def observe(history: Record, time: int, dt: float, is_same: bool) -> None:
    """Process a reading after `measures.observe`. `is_same` is true if it equals the last."""
    seconds = min(dt, constants.MAX_GAP_INTERVALS * history.reading_interval)
    if not is_same:
        _end(history, HOLD)
        history.hold_began = time
    _lengthen(history, HOLD, seconds)

    swing = history.spread[SCALES - 1]
    # The states seen so far were only noise.
    if swing > 2.0 * history.peaks[STAY_HIGH].spread:
        for index in (STAY_HIGH, STAY_LOW):
            if history.peaks[index].trigger_below == 0.0:
                peaks.clear(history.peaks[index])
        history.peaks[STAY_HIGH].spread = swing
    reversal = (
        history.level - history.extreme if history.is_low else history.extreme - history.level
    )
    if reversal > swing:
        _end(history, STAY_HIGH + history.is_low)
        history.is_low = not history.is_low
        history.extreme = history.level
        history.stay_began = time
    elif reversal < 0.0:
        history.extreme = history.level
    _lengthen(history, STAY_HIGH + history.is_low, seconds)
