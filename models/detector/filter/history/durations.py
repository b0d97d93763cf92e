"""How long a series is in the habit of staying put: at one value, and in one state.

A state is the stretch between two swings of more than the series' long-run spread, such as a
pump's time off. Durations are in seconds, less any gaps, and are kept as `peaks`.
"""

from models.arrays import Record
from models.detector import constants as K
from models.detector.filter.history import peaks
from models.detector.filter.state import HOLD, SCALES, STAY_HIGH, STAY_LOW
from models.jit.compiler import inline_kernel, kernel


@inline_kernel
def _lengthen(r: Record, index: int, seconds: float) -> None:
    p = r.peaks[index]
    p.size = p.peak = p.size + seconds
    if p.sizes[K.RECURRENCE_COUNT] > 0.0 and p.size > max(p.wake_above, K.MIN_FROZEN_ROWS * r.pace):
        reach = peaks.expected_maximum(p, K.TAIL_FACTOR)
        p.usual = reach * peaks.short_history_factor(r.rows, reach / r.pace)
        if p.size > K.TRIGGER_MARGIN * p.usual:
            r.crossed |= 1 << index


@inline_kernel
def _end(r: Record, index: int) -> None:
    p = r.peaks[index]
    if p.wake_below > 0.0:
        r.crossed |= 1 << index
    elif (
        p.size > p.sizes[0]
    ):  # the longest yet, and no fault, so not to be discounted as a lone one
        peaks.close_episode(p, r.rows, r.kept_for)
        p.peak = p.size
    peaks.close_episode(p, r.rows, r.kept_for)
    p.size = 0.0


@kernel
def observe(r: Record, time: int, dt: float, is_same: bool) -> None:
    """Take a reading that `record` has seen; `is_same` if it repeats the last."""
    seconds = min(dt, K.MAX_GAP_INTERVALS * r.pace)
    if not is_same:
        _end(r, HOLD)
        r.hold_began = time
    _lengthen(r, HOLD, seconds)

    swing = r.spread[SCALES - 1]
    if swing > 2.0 * r.peaks[STAY_HIGH].spread:  # the states so far were only noise
        for index in (STAY_HIGH, STAY_LOW):
            if r.peaks[index].wake_below == 0.0:
                peaks.clear(r.peaks[index])
        r.peaks[STAY_HIGH].spread = swing
    retreat = r.level - r.extreme if r.is_low else r.extreme - r.level
    if retreat > swing:
        _end(r, STAY_HIGH + r.is_low)
        r.is_low, r.extreme, r.stay_began = not r.is_low, r.level, time
    elif retreat < 0.0:
        r.extreme = r.level
    _lengthen(r, STAY_HIGH + r.is_low, seconds)
