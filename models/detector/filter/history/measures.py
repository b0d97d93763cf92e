"""Measures how large a series' ordinary moves are, at several time scales.

Scale 0 holds the latest readings. Each higher scale holds means over BLOCK_FACTOR times as many
readings. When a scale gets a new entry, these measures are taken and compared with their `peaks`:

    offset     how far the recent level is from the long-run centre
    jump       a sudden move that has lasted
    roughness  the typical second difference, which a step or a ramp does not change
    spikes     the share of readings that are far from their neighbours (scale 0 only)

The history sees values in the filter's units, with no cycle subtracted. `position` is a measure's
index within its scale, such as `state.JUMP_SHORT`.
"""

import math

import numpy as np

from models.arrays import Floats, Record
from models.detector import constants
from models.detector.filter.history import peaks
from models.detector.filter.state import (
    JUMP_LONG,
    JUMP_SHORT,
    MEASURE_COUNT,
    MEASURES_PER_SCALE,
    OFFSET_LONG,
    OFFSET_SHORT,
    PEAKS_KEPT,
    RING_SIZE,
    ROUGHNESS,
    SCALES,
    SPIKES,
)
from models.jit.compiler import inline_kernel, kernel, vector_kernel
from models.jit.simd import all_lanes

BLOCKS = constants.BLOCK_FACTOR ** np.arange(SCALES)  # rows in one entry of each scale
# The rows over which each scale's centre and spread are averaged.
MEMORIES = 1.0 * RING_SIZE * np.maximum(BLOCKS, constants.BLOCK_FACTOR)
REFERENCE_MEMORY = MEMORIES[0] * constants.REFERENCE_INTERVAL  # seconds
MEDIAN_ROWS = 2 * constants.MAX_SPIKE_ROWS + 1  # the median of this many readings ignores a spike
# The entries that each measure covers, by position.
WINDOWS = np.repeat(
    [
        constants.SHORT_WINDOW,
        constants.MEDIUM_WINDOW,
        constants.SHORT_WINDOW,
        constants.LONG_WINDOW,
        constants.LONG_WINDOW,
    ],
    2,
)
WINDOWS[ROUGHNESS] = SCRATCH_SIZE = constants.LONGEST_WINDOW


@kernel
def begin(history: Record) -> None:
    history.rows = history.crossed = history.min_change_spreads = 0
    history.spread[:] = 0.0
    history.total[:] = 0.0
    history.count[:] = 0
    history.filled[:] = 0
    for i in range(MEASURE_COUNT):
        peaks.clear(history.peaks[i])


@inline_kernel
def _entry(history: Record, scale: int, ago: int) -> float:
    """An entry of a scale's ring buffer. `ago` is 0 for the latest."""
    return float(history.rings[scale, (history.filled[scale] - 1 - ago) & (RING_SIZE - 1)])


@inline_kernel
def _median_of_three(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@vector_kernel
def median_of(values: Floats, count: int) -> float:
    """The median of the first `count` values. Ranking has no branches, so it beats a small sort."""
    low = high = values[:count].min()
    for i in range(count):
        below = 0
        for j in range(count):
            below += values[j] < values[i]
        low = max(low, values[i] if below <= (count - 1) // 2 else low)
        high = max(high, values[i] if below <= count // 2 else high)
    return float(0.5 * (low + high))


@inline_kernel
def median_of_five(a: float, b: float, c: float, d: float, e: float) -> float:
    return _median_of_three(e, max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))


@kernel
def _median(history: Record, scale: int, ago: int, count: int, scratch: Floats) -> float:
    for i in range(count):
        scratch[i] = _entry(history, scale, ago + i)
    return median_of(scratch, count)


@inline_kernel
def _mean(history: Record, scale: int, ago: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += _entry(history, scale, ago + i)
    return total / count


@inline_kernel
def _common_move(a: float, b: float) -> float:
    """The smaller of two moves in the same direction, or 0 if their directions differ."""
    return _median_of_three(a, b, 0.0)


@kernel
def _flag_if_unusual(history: Record, scale: int, position: int, window: int) -> None:
    """Update a measure's reference size, and flag the measure for the rules if it is unusual."""
    index, is_rough = scale * MEASURES_PER_SCALE + position, position >= ROUGHNESS
    measure = history.peaks[index]
    opposite = history.peaks[index if is_rough else index ^ 1]
    # With too few peaks there is nothing to compare with, unless the history is long and peaks are
    # simply rare.
    nth = constants.RECURRENCE_COUNT - 1
    has_peaks = measure.sizes[nth] + opposite.sizes[nth] > 0.0
    if has_peaks or history.rows >= constants.LONG_WINDOW * window:
        tail = (
            constants.JUMP_TAIL_FACTOR if position // 2 == JUMP_LONG // 2 else constants.TAIL_FACTOR
        )
        minimum = history.resolution * (1.0 if is_rough else constants.QUANTISATION_VARIANCE)
        measure.reference = peaks.reference_size(
            measure, opposite, history.rows, window, tail, minimum
        )
        if measure.size > constants.TRIGGER_MARGIN * measure.reference and (
            is_rough or measure.size > constants.MIN_CHANGE_SPREADS * measure.spread
        ):
            history.crossed |= 1 << index


@inline_kernel
def _measure(history: Record, scale: int, position: int, size: float) -> None:
    """Store a measure's new size, and flag it if it has passed one of its trigger sizes."""
    measure = history.peaks[scale * MEASURES_PER_SCALE + position]
    window = WINDOWS[position] * BLOCKS[scale]
    spread = (
        measure.sizes[1]
        if position >= ROUGHNESS
        else history.spread[max(scale, history.reference_scale)]
    )
    peaks.update(measure, size, history.rows, window, history.retention_rows, spread)
    if size < measure.trigger_below:
        history.crossed |= 1 << (scale * MEASURES_PER_SCALE + position)
    elif size > max(measure.sizes[1], measure.trigger_above):
        _flag_if_unusual(history, scale, position, window)


@inline_kernel
def _measure_move(history: Record, scale: int, position: int, move: float) -> None:
    """Store a signed move as two measures: up, then down."""
    _measure(history, scale, position, max(move, 0.0))
    _measure(history, scale, position + 1, max(-move, 0.0))


@inline_kernel
def _jump(history: Record, scale: int, ago: int) -> float:
    """The move into this entry. A jump inside a block is spread over two block means."""
    if scale == 0:
        return _entry(history, scale, ago) - _entry(history, scale, ago + 1)
    return _entry(history, scale, ago - 1) - _entry(history, scale, ago + 1)


@kernel
def _lasting_jump(history: Record, scale: int, scratch: Floats) -> float:
    """The part of the jump LONG_WINDOW entries ago that has lasted until now."""
    window = constants.LONG_WINDOW
    mean_move = _mean(history, scale, 0, window) - _mean(history, scale, window, window)
    jump = _common_move(_jump(history, scale, window - 1), mean_move)
    measure = history.peaks[scale * MEASURES_PER_SCALE + JUMP_LONG + (jump < 0.0)]
    if abs(jump) <= measure.sizes[PEAKS_KEPT - 1]:
        return jump  # too small to be stored as a peak, so skip the two medians
    after = _median(history, scale, 0, window, scratch)
    return _common_move(jump, after - _median(history, scale, window, window, scratch))


@kernel
def _measure_roughness(history: Record, scale: int, scratch: Floats) -> None:
    """Measure at two lags, because a slow oscillation hardly shows between neighbours."""
    for side, lag in enumerate((1, constants.SHORT_WINDOW)):
        count = WINDOWS[ROUGHNESS + side]
        if history.filled[scale] < count + 2 * lag:
            continue
        for i in range(count):
            ends = _entry(history, scale, i) + _entry(history, scale, i + 2 * lag)
            scratch[i] = abs(ends - 2.0 * _entry(history, scale, i + lag))
        _measure(history, scale, ROUGHNESS + side, median_of(scratch, count))


@inline_kernel
def _measure_spikes(history: Record) -> None:
    measure = history.peaks[SPIKES]
    roughness = max(
        history.peaks[ROUGHNESS].size, history.peaks[ROUGHNESS].sizes[1], 0.5 * history.resolution
    )
    # While an alert is open, the size that defines a spike does not change.
    if measure.trigger_below == 0.0:
        measure.spread = max(constants.SPIKE_SIZE_RATIO * roughness, history.spread[0])
    is_spike = (
        history.filled[0] > RING_SIZE
        and abs(_entry(history, 0, constants.MAX_SPIKE_ROWS) - history.level) > measure.spread
    )
    share = measure.size + (is_spike - measure.size) / constants.LONGEST_WINDOW
    peaks.update(
        measure,
        share,
        history.rows,
        constants.LONGEST_WINDOW,
        history.retention_rows,
        measure.spread,
    )
    if measure.size < measure.trigger_below:
        history.crossed |= (history.rows % constants.BLOCK_FACTOR == 0) << SPIKES
    elif (
        measure.size > max(measure.trigger_above, constants.MIN_SPIKE_SHARE)
        and history.rows > constants.LONGEST_WINDOW * constants.RECURRENCE_COUNT
    ):
        measure.reference = max(
            peaks.expected_maximum(measure, constants.TAIL_FACTOR), 0.5 * constants.MIN_SPIKE_SHARE
        ) * peaks.short_history_factor(history.rows, 0)
        history.crossed |= (measure.size > constants.TRIGGER_MARGIN * measure.reference) << SPIKES


@kernel
def _add_entry(history: Record, scale: int, value: float, scratch: Floats) -> None:
    """Add an entry to one scale, and take each measure for which the scale has enough entries."""
    history.rings[scale, history.filled[scale] & (RING_SIZE - 1)] = value
    history.filled[scale] += 1
    filled, centre = history.filled[scale], history.centre[scale]
    if scale == 0 and filled >= MEDIAN_ROWS:
        older = (
            _entry(history, 0, 1),
            _entry(history, 0, 2),
            _entry(history, 0, 3),
            _entry(history, 0, 4),
        )
        history.level = median_of_five(value, *older)
        _measure_spikes(history)
    if filled < constants.MEDIUM_WINDOW:
        history.smoothed_level = history.level if scale == 0 else history.smoothed_level
    else:
        short = _mean(history, scale, 0, constants.SHORT_WINDOW) if scale else history.level
        history.smoothed_level += (
            (history.level - history.smoothed_level) * 2.0 / (constants.MEDIUM_WINDOW + 1)
            if scale == 0
            else 0.0
        )
        long = (
            _mean(history, scale, 0, constants.MEDIUM_WINDOW) if scale else history.smoothed_level
        )
        _measure_move(history, scale, OFFSET_SHORT, short - centre)
        _measure_move(history, scale, OFFSET_LONG, long - centre)
        held_jump = _jump(history, scale, constants.SHORT_WINDOW - 1)
        before = _median_of_three(
            _entry(history, scale, 3), _entry(history, scale, 4), _entry(history, scale, 5)
        )
        for ago in range(constants.SHORT_WINDOW if scale == 0 else constants.SHORT_WINDOW - 1):
            held_jump = _common_move(held_jump, _entry(history, scale, ago) - before)
        _measure_move(history, scale, JUMP_SHORT, held_jump)
    if filled >= 2 * constants.LONG_WINDOW:
        _measure_move(history, scale, JUMP_LONG, _lasting_jump(history, scale, scratch))
    if filled % (constants.BLOCK_FACTOR if scale == 0 else constants.BLOCK_FACTOR // 2) == 0:
        _measure_roughness(history, scale, scratch)


@kernel
def observe(history: Record, x: float, dt: float, resolution: float, scratch: Floats) -> None:
    """Process a reading `x`, in the filter's units, `dt` seconds after the last."""
    if history.rows == 0:
        history.centre[:] = history.low = history.high = history.extreme = x
    history.rows = history.rows + 1
    history.resolution = resolution
    history.retention_rows = peaks.retention_rows(history.reading_interval)
    history.reference_scale = 0
    for scale in range(SCALES):
        history.reference_scale += (
            scale > 0 and MEMORIES[scale - 1] * history.reading_interval < 0.5 * REFERENCE_MEMORY
        )
        # A move during a gap is not a jump, so a gap empties the scale.
        if dt > (2.0 * BLOCKS[scale] + constants.MAX_GAP_INTERVALS) * history.reading_interval:
            history.filled[scale] = history.count[scale] = 0
            history.total[scale] = 0.0
    if history.filled[0] == 0:
        history.level = min(max(x, history.low), history.high)
    _add_entry(history, 0, x, scratch)
    history.low = min(history.low, history.level)
    history.high = max(history.high, history.level)
    for scale in range(1, SCALES):
        history.total[scale] += history.level
        history.count[scale] += 1
        if history.count[scale] == BLOCKS[scale]:
            _add_entry(history, scale, history.total[scale] / BLOCKS[scale], scratch)
            history.total[scale], history.count[scale] = 0.0, 0
    i = all_lanes(history.centre)
    gain = 1.0 / min(MEMORIES[i], history.rows)
    limit = constants.SPREAD_CLIP * history.spread[i]
    limit = max(
        max(limit, resolution),
        abs(history.level - history.centre[i]) * (1.0 * (history.rows < constants.LONGEST_WINDOW)),
    )
    deviation = min(max(x - history.centre[i], 0.0 - limit), limit)
    history.centre[i] += gain * deviation
    history.spread[i] = math.sqrt(
        (1.0 - gain) * history.spread[i] * history.spread[i] + gain * deviation * deviation
    )
