"""Is a reading new information, and of what? Marks, counters, angles, overloads and repeats."""

import numpy as np

from models.arrays import Record
from models.detector import constants as K
from models.jit.compiler import kernel

ROUNDING = 4.0 * 2.0**-52


@kernel
def _rate(head: Record, time: int, reading: float, wraps: float) -> tuple[float, float]:
    """A counter's rise a second, and its rounding error. NaN at the start and after a reset."""
    seconds, rise = (time - head.last_reading_time) * 1e-6, reading - head.last_reading
    if -rise > 0.5 * wraps > 0.0:
        rise += wraps
    known = head.readings > 0 and rise >= 0.0
    head.last_reading_time, head.last_reading, head.readings = time, reading, 1
    return (rise / seconds, ROUNDING * abs(reading) / seconds) if known else (np.nan, 0.0)


@kernel
def _unwrap(head: Record, angle: float, turn: float) -> float:
    """The angle, give or take whole turns, that is nearest to the recent ones."""
    if head.seen == 0:
        head.bearing = angle % turn
    nearest = angle % turn + turn * np.floor((head.bearing - angle % turn) / turn + 0.5)
    head.bearing += K.FAST_GAIN * (nearest - head.bearing)
    return float(nearest)


@kernel
def read(head: Record, settings: Record, time: int, reading: float) -> tuple[float, float]:
    """The value to watch, or NaN for none; and its rounding error."""
    for i in range(settings.mark_count):
        if reading == settings.marks[i]:
            return np.nan, 0.0
    if settings.counter:
        return _rate(head, time, reading, settings.wraps)
    value = _unwrap(head, reading, settings.wraps) if settings.wraps else reading
    return value, ROUNDING * abs(value)


@kernel
def is_overload(head: Record, value: float, span: float) -> bool:
    """Whether to withhold an absurd value, which is believed only once it has outlasted a spike.

    `span` is the series' range so far. A constant series has none, and goes by its size.
    """
    if head.seen == 0 or abs(value - head.value) <= K.OVERLOAD_RATIO * (
        span or max(abs(head.value), 1)
    ):
        head.overloads = 0
    else:
        head.overloads += 1
    return bool(0 < head.overloads <= K.MAX_SPIKE_ROWS)


@kernel
def is_repeat(head: Record, is_same: bool) -> bool:
    """Whether a slow instrument, polled faster than it measures, has only been asked again.

    Its runs of equal values are all about as long. Those of a coarse sensor are not.
    """
    if is_same:
        head.run += 1
        is_slow = head.runs > 3 and head.unevenness < K.REGULARITY_TOLERANCE
        period = round(head.run_length)
        return bool(is_slow and 2 <= period <= K.MAX_REPEAT_ROWS and head.run % (period + 1) != 0)
    head.runs = min(head.runs + 1, round(1.0 / K.FAST_GAIN))
    if head.runs > 3:  # no whole run has ended before the third begins, and that sets the length
        error = min(abs(head.run + 1 - head.run_length) / head.run_length, 1.0)
        head.unevenness += (error - head.unevenness) / (head.runs - 3)
    head.run_length += (head.run + 1 - head.run_length) / max(head.runs - 2, 1)
    head.run = 0
    return False


@kernel
def update_interval(pace: float, dt: float, seen: int) -> float:
    """The usual interval. One long gap hardly moves it, and a new pace soon does."""
    if seen <= 2 or dt == pace:
        return dt
    is_young = seen * K.SLOW_GAIN < 1.0
    longest = K.MAX_GAP_INTERVALS ** (1 + is_young) * pace
    pace += max(1.0 / seen, K.SLOW_GAIN) * (min(dt, longest) - pace)
    return dt if abs(pace - dt) < 1e-4 * dt else pace


@kernel
def update_gaps(head: Record, dt: float) -> None:
    """How uneven the intervals are, and the longest of late."""
    error = min(abs(dt / head.cadence - 1.0), 1.0)
    head.jitter += max(1.0 / head.seen, K.SLOW_GAIN) * (error - head.jitter)
    longest = max(head.longest_gap * (1.0 - 1.0 / K.NOISE_MEMORY), head.cadence)
    head.longest_gap = max(longest, min(dt, K.MAX_GAP_INTERVALS * longest))
