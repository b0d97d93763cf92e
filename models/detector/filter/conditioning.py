"""Cleans readings before they reach a filter.

It drops missing-value markers, converts counters to rates, unwraps angles, recognises overloads and
repeats, and tracks the interval between readings.
"""

import numpy as np

from models.arrays import Record
from models.detector import constants
from models.detector.filter.state import AUTO
from models.jit.compiler import kernel

ROUNDING = 4.0 * 2.0**-52


@kernel
def _pool_rates(head: Record, rate: float) -> float:
    """Average a counter's rates in blocks, if it rises in fewer than half of its readings.

    Such a counter's rate is 0 with spikes, and the filter ignores spikes however many there are.
    The result counts only at the end of a block, when `head.block_rows` is 0.
    """
    head.rows_since_rise = min(head.rows_since_rise + 1, 2**30)
    if rate > 0.0:
        head.rise_count = min(head.rise_count + 1, round(constants.NOISE_MEMORY))
        gap = float(head.rows_since_rise)
        if head.rise_count > constants.RECURRENCE_COUNT:  # one idle night does not set the gap
            gap = min(gap, constants.MAX_GAP_INTERVALS * head.rise_gap)
        # The wait for the first rise is not a whole gap, so the second replaces it.
        head.rise_gap += (gap - head.rise_gap) / max(head.rise_count - 1, 1)
        head.rows_since_rise = 0
    is_coarse = head.rise_count >= constants.RECURRENCE_COUNT and head.rise_gap > 2.0
    if is_coarse and rate > 0.0 and head.rise_count == constants.RECURRENCE_COUNT:
        if head.seen < constants.RECURRENCE_COUNT**2 * head.rise_gap:
            head.seen = 0  # it has risen like this from the start, so 0 was never its level
        return float(rate / head.rise_gap)
    head.block_total += rate
    head.block_rows += 1
    mean = head.block_total / head.block_rows
    is_full = head.block_rows + 0.5 >= constants.RISES_PER_BLOCK * head.rise_gap
    # A counter that has stopped is not pooled, or noticing that would take many blocks.
    has_stopped = head.rows_since_rise > constants.SPREAD_CLIP * head.rise_gap
    if not is_coarse or is_full or has_stopped:
        head.block_total, head.block_rows = 0.0, 0
    return float(mean)


@kernel
def _rate(head: Record, time: int, reading: float, wraps: float) -> tuple[float, float]:
    """A counter's rise per second, and its rounding error. NaN at the start and after a reset."""
    seconds = (time - head.last_reading_time) * 1e-6
    rise = reading - head.last_reading
    if -rise > 0.5 * wraps > 0.0:
        rise += wraps
    is_known = head.has_last_reading > 0 and rise >= 0.0
    head.last_reading_time = time
    head.last_reading = reading
    head.has_last_reading = 1
    return (rise / seconds, ROUNDING * abs(reading) / seconds) if is_known else (np.nan, 0.0)


@kernel
def _unwrap(head: Record, angle: float, full_circle: float) -> float:
    """Add or subtract full circles, so that the angle is nearest to the recent angles."""
    if head.seen == 0:
        head.mean_angle = angle % full_circle
    nearest = angle % full_circle + full_circle * np.floor(
        (head.mean_angle - angle % full_circle) / full_circle + 0.5
    )
    head.mean_angle += constants.FAST_GAIN * (nearest - head.mean_angle)
    return float(nearest)


@kernel
def read(head: Record, settings: Record, time: int, reading: float) -> tuple[float, float]:
    """Return the value to filter (NaN if there is none) and its rounding error."""
    for i in range(settings.missing_marker_count):
        if reading == settings.missing_markers[i]:
            return np.nan, 0.0
    if settings.counter:
        rate, rounding_error = _rate(head, time, reading, settings.wraps)
        should_pool = settings.preset == AUTO and not np.isnan(rate)
        return _pool_rates(head, rate) if should_pool else rate, rounding_error
    value = _unwrap(head, reading, settings.wraps) if settings.wraps else reading
    return value, ROUNDING * abs(value)


@kernel
def is_overload(head: Record, value: float, span: float) -> bool:
    """Whether to withhold an absurd value. It is accepted once it has lasted longer than a spike.

    `span` is the series' range so far. A constant series has no range, so its size is used.
    """
    if head.seen == 0 or abs(value - head.value) <= constants.OVERLOAD_RATIO * (
        span or max(abs(head.value), 1)
    ):
        head.overloads = 0
    else:
        head.overloads += 1
    return bool(0 < head.overloads <= constants.MAX_SPIKE_ROWS)


@kernel
def is_repeat(head: Record, is_same: bool) -> bool:
    """Whether the value only repeats the last measurement of an instrument that is polled too fast.

    Such an instrument gives runs of equal values that all have about the same length. A
    low-resolution sensor gives runs of irregular length.
    """
    if is_same:
        head.repeats += 1
        is_slow = head.run_count > 3 and head.run_irregularity < constants.REGULARITY_TOLERANCE
        period = round(head.mean_run_length)
        return bool(
            is_slow
            and 2 <= period <= constants.MAX_REPEAT_ROWS
            and head.repeats % (period + 1) != 0
        )
    head.run_count = min(head.run_count + 1, round(1.0 / constants.FAST_GAIN))
    # The first complete run ends when the third begins, and only sets the length.
    if head.run_count > 3:
        error = min(abs(head.repeats + 1 - head.mean_run_length) / head.mean_run_length, 1.0)
        head.run_irregularity += (error - head.run_irregularity) / (head.run_count - 3)
    head.mean_run_length += (head.repeats + 1 - head.mean_run_length) / max(head.run_count - 2, 1)
    head.repeats = 0
    return False


@kernel
def update_interval(interval: float, dt: float, seen: int) -> float:
    """Return the new typical interval. One long gap hardly changes it; a new rate soon does."""
    if seen <= 2 or dt == interval:
        return dt
    is_young = seen * constants.SLOW_GAIN < 1.0
    longest = constants.MAX_GAP_INTERVALS ** (1 + is_young) * interval
    interval += max(1.0 / seen, constants.SLOW_GAIN) * (min(dt, longest) - interval)
    return dt if abs(interval - dt) < 1e-4 * dt else interval


@kernel
def update_gaps(head: Record, dt: float) -> None:
    """Update how irregular the intervals are, and the longest recent interval."""
    error = min(abs(dt / head.cadence - 1.0), 1.0)
    head.jitter += max(1.0 / head.seen, constants.SLOW_GAIN) * (error - head.jitter)
    longest = max(head.longest_gap * (1.0 - 1.0 / constants.NOISE_MEMORY), head.cadence)
    head.longest_gap = max(longest, min(dt, constants.MAX_GAP_INTERVALS * longest))
