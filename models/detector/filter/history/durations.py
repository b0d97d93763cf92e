"""Measures how long a condition lasts, and applies that to the time at one value ("hold").

Durations are in seconds, exclude gaps, and are stored as `peaks`.
"""

from models.arrays import Record
from models.detector import constants
from models.detector.filter.history import peaks
from models.detector.filter.state import HOLD
from models.jit.compiler import inline_kernel


@inline_kernel
def without_gap(history: Record, dt: float) -> float:
    """The seconds that a reading adds to a duration, if it came `dt` seconds after the last."""
    return float(min(dt, constants.MAX_GAP_INTERVALS * history.reading_interval))


@inline_kernel
def lengthen(history: Record, index: int, seconds: float) -> None:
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
def end(history: Record, index: int) -> None:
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


@inline_kernel
def observe(history: Record, time: int, dt: float, is_same: bool) -> None:
    """Process a reading after `measures.observe`. `is_same` is true if it equals the last."""
    if not is_same:
        end(history, HOLD)
        history.hold_began = time
    lengthen(history, HOLD, without_gap(history, dt))
