"""A series' own record: how large its ordinary moves are, at several time scales.

Scale 0 holds the latest readings, and each scale above holds means of BLOCK of the one below.
Whenever a scale gets a new entry, these are measured on it and compared with their `peaks`:

    away    how far the recent level is from the long-run centre
    edge    a sudden jump that has since held
    rough   the typical second difference, which a step or a ramp leaves alone
    spikes  the share of readings that the others leave out (scale 0 only)

The record sees raw values, cycles and all, in the filter's units.
"""

import math

import numpy as np

from models.arrays import Floats, Record
from models.detector import constants as K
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

BLOCKS = K.BLOCK_FACTOR ** np.arange(SCALES)  # rows in one entry of each scale
MEMORIES = (
    1.0 * RING_SIZE * np.maximum(BLOCKS, K.BLOCK_FACTOR)
)  # rows, of each scale's centre and spread
REFERENCE_MEMORY = MEMORIES[0] * K.REFERENCE_INTERVAL  # seconds
MEDIAN_ROWS = 2 * K.MAX_SPIKE_ROWS + 1  # the median of this many readings ignores a spike
WINDOWS = np.repeat(
    [K.SHORT_WINDOW, K.MEDIUM_WINDOW, K.SHORT_WINDOW, K.LONG_WINDOW, K.LONG_WINDOW], 2
)  # entries, by measure and side
WINDOWS[ROUGHNESS] = SCRATCH_SIZE = K.LONGEST_WINDOW


@kernel
def begin(r: Record) -> None:
    r.rows = r.crossed = r.least_change = 0
    r.spread[:], r.total[:], r.count[:], r.filled[:] = 0.0, 0.0, 0, 0
    for i in range(MEASURE_COUNT):
        peaks.clear(r.peaks[i])


@inline_kernel
def _back(r: Record, scale: int, ago: int) -> float:
    return float(r.rings[scale, (r.filled[scale] - 1 - ago) & (RING_SIZE - 1)])


@inline_kernel
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@vector_kernel
def median_of(values: Floats, count: int) -> float:
    """Of the first `count` values. Ranking each has no branches, so it beats a sort of so few."""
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
    return _middle(e, max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))


@kernel
def _median(r: Record, scale: int, ago: int, count: int, scratch: Floats) -> float:
    for i in range(count):
        scratch[i] = _back(r, scale, ago + i)
    return median_of(scratch, count)


@inline_kernel
def _mean(r: Record, scale: int, ago: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += _back(r, scale, ago + i)
    return total / count


@inline_kernel
def _agreed(a: float, b: float) -> float:
    """The smaller of two moves the same way, or 0."""
    return _middle(a, b, 0.0)


@kernel
def _compare(r: Record, scale: int, place: int, window: int) -> None:
    """Mark a measure for the judge if it is unusual."""
    index, is_rough = scale * MEASURES_PER_SCALE + place, place >= ROUGHNESS
    p, other = r.peaks[index], r.peaks[index if is_rough else index ^ 1]
    # With too few occasions there is no record, unless they are rare even over a long time.
    if (
        p.sizes[K.RECURRENCE_COUNT - 1] + other.sizes[K.RECURRENCE_COUNT - 1] > 0.0
        or r.rows >= K.LONG_WINDOW * window
    ):
        tail = K.JUMP_TAIL_FACTOR if place // 2 == JUMP_LONG // 2 else K.TAIL_FACTOR
        least = r.quantum * (1.0 if is_rough else K.QUANTISATION_VARIANCE)
        p.usual = peaks.reference_size(p, other, r.rows, window, tail, least)
        if p.size > K.TRIGGER_MARGIN * p.usual and (
            is_rough or p.size > K.MIN_CHANGE_SPREADS * p.spread
        ):
            r.crossed |= 1 << index


@inline_kernel
def _measure(r: Record, scale: int, place: int, size: float) -> None:
    p, window = r.peaks[scale * MEASURES_PER_SCALE + place], WINDOWS[place] * BLOCKS[scale]
    spread = p.sizes[1] if place >= ROUGHNESS else r.spread[max(scale, r.usual_scale)]
    peaks.update(p, size, r.rows, window, r.kept_for, spread)
    if size < p.wake_below:
        r.crossed |= 1 << (scale * MEASURES_PER_SCALE + place)
    elif size > max(p.sizes[1], p.wake_above):
        _compare(r, scale, place, window)


@inline_kernel
def _measure_move(r: Record, scale: int, place: int, move: float) -> None:
    _measure(r, scale, place, max(move, 0.0))
    _measure(r, scale, place + 1, max(-move, 0.0))


@inline_kernel
def _jump(r: Record, scale: int, ago: int) -> float:
    """The move into this entry. A jump inside a block shows in two of its means."""
    return _back(r, scale, ago) - _back(r, scale, ago + 1) if scale == 0 else (
        _back(r, scale, ago - 1) - _back(r, scale, ago + 1)
    )  # fmt: skip


@kernel
def _long_edge(r: Record, scale: int, scratch: Floats) -> float:
    jump = _jump(r, scale, K.LONG_WINDOW - 1)
    edge = _agreed(
        jump, _mean(r, scale, 0, K.LONG_WINDOW) - _mean(r, scale, K.LONG_WINDOW, K.LONG_WINDOW)
    )
    least = r.peaks[scale * MEASURES_PER_SCALE + JUMP_LONG + (edge < 0.0)].sizes[PEAKS_KEPT - 1]
    if abs(edge) <= least:
        return edge  # too small for the record, so not worth two medians
    after = _median(r, scale, 0, K.LONG_WINDOW, scratch)
    return _agreed(edge, after - _median(r, scale, K.LONG_WINDOW, K.LONG_WINDOW, scratch))


@kernel
def _measure_roughness(r: Record, scale: int, scratch: Floats) -> None:
    """At two lags, since a slow oscillation hardly shows between neighbours."""
    for side, lag in enumerate((1, K.SHORT_WINDOW)):
        count = WINDOWS[ROUGHNESS + side]
        if r.filled[scale] < count + 2 * lag:
            continue
        for i in range(count):
            ends = _back(r, scale, i) + _back(r, scale, i + 2 * lag)
            scratch[i] = abs(ends - 2.0 * _back(r, scale, i + lag))
        _measure(r, scale, ROUGHNESS + side, median_of(scratch, count))


@inline_kernel
def _measure_spikes(r: Record) -> None:
    p, rough = (
        r.peaks[SPIKES],
        max(r.peaks[ROUGHNESS].size, r.peaks[ROUGHNESS].sizes[1], 0.5 * r.quantum),
    )
    if p.wake_below == 0.0:  # while there is an alert, a spike stays what it was
        p.spread = max(K.SPIKE_SIZE_RATIO * rough, r.spread[0])
    is_spike = r.filled[0] > RING_SIZE and abs(_back(r, 0, K.MAX_SPIKE_ROWS) - r.level) > p.spread
    share = p.size + (is_spike - p.size) / K.LONGEST_WINDOW
    peaks.update(p, share, r.rows, K.LONGEST_WINDOW, r.kept_for, p.spread)
    if p.size < p.wake_below:
        r.crossed |= (r.rows % K.BLOCK_FACTOR == 0) << SPIKES
    elif (
        p.size > max(p.wake_above, K.MIN_SPIKE_SHARE)
        and r.rows > K.LONGEST_WINDOW * K.RECURRENCE_COUNT
    ):
        p.usual = max(
            peaks.expected_maximum(p, K.TAIL_FACTOR), 0.5 * K.MIN_SPIKE_SHARE
        ) * peaks.short_history_factor(r.rows, 0)
        r.crossed |= (p.size > K.TRIGGER_MARGIN * p.usual) << SPIKES


@kernel
def _enter(r: Record, scale: int, value: float, scratch: Floats) -> None:
    """Add an entry to one scale, and take each measure for which it has enough."""
    r.rings[scale, r.filled[scale] & (RING_SIZE - 1)] = value
    r.filled[scale] += 1
    filled, centre = r.filled[scale], r.centre[scale]
    if scale == 0 and filled >= MEDIAN_ROWS:
        older = _back(r, 0, 1), _back(r, 0, 2), _back(r, 0, 3), _back(r, 0, 4)
        r.level = median_of_five(value, *older)
        _measure_spikes(r)
    if filled < K.MEDIUM_WINDOW:
        r.smooth = r.level if scale == 0 else r.smooth
    else:
        short = _mean(r, scale, 0, K.SHORT_WINDOW) if scale else r.level
        r.smooth += (r.level - r.smooth) * 2.0 / (K.MEDIUM_WINDOW + 1) if scale == 0 else 0.0
        long = _mean(r, scale, 0, K.MEDIUM_WINDOW) if scale else r.smooth
        _measure_move(r, scale, OFFSET_SHORT, short - centre)
        _measure_move(r, scale, OFFSET_LONG, long - centre)
        edge = _jump(r, scale, K.SHORT_WINDOW - 1)
        before = _middle(_back(r, scale, 3), _back(r, scale, 4), _back(r, scale, 5))
        for ago in range(K.SHORT_WINDOW if scale == 0 else K.SHORT_WINDOW - 1):
            edge = _agreed(edge, _back(r, scale, ago) - before)
        _measure_move(r, scale, JUMP_SHORT, edge)
    if filled >= 2 * K.LONG_WINDOW:
        _measure_move(r, scale, JUMP_LONG, _long_edge(r, scale, scratch))
    if filled % (K.BLOCK_FACTOR if scale == 0 else K.BLOCK_FACTOR // 2) == 0:
        _measure_roughness(r, scale, scratch)


@kernel
def observe(r: Record, x: float, dt: float, quantum: float, scratch: Floats) -> None:
    """Take a reading `dt` seconds after the last. `quantum` is the sensor's resolution."""
    if r.rows == 0:
        r.centre[:] = r.low = r.high = r.extreme = x
    r.rows, r.quantum, r.kept_for = r.rows + 1, quantum, peaks.retention_rows(r.pace)
    r.usual_scale = 0
    for scale in range(SCALES):
        r.usual_scale += scale > 0 and MEMORIES[scale - 1] * r.pace < 0.5 * REFERENCE_MEMORY
        if (
            dt > (2.0 * BLOCKS[scale] + K.MAX_GAP_INTERVALS) * r.pace
        ):  # what moved in a gap did not jump
            r.filled[scale] = r.count[scale] = 0
            r.total[scale] = 0.0
    if r.filled[0] == 0:
        r.level = min(max(x, r.low), r.high)
    _enter(r, 0, x, scratch)
    r.low, r.high = min(r.low, r.level), max(r.high, r.level)
    for scale in range(1, SCALES):
        r.total[scale] += r.level
        r.count[scale] += 1
        if r.count[scale] == BLOCKS[scale]:
            _enter(r, scale, r.total[scale] / BLOCKS[scale], scratch)
            r.total[scale], r.count[scale] = 0.0, 0
    i = all_lanes(r.centre)
    gain, limit = 1.0 / min(MEMORIES[i], r.rows), K.SPREAD_CLIP * r.spread[i]
    limit = max(
        max(limit, quantum), abs(r.level - r.centre[i]) * (1.0 * (r.rows < K.LONGEST_WINDOW))
    )
    away = min(max(x - r.centre[i], 0.0 - limit), limit)
    r.centre[i] += gain * away
    r.spread[i] = math.sqrt((1.0 - gain) * r.spread[i] * r.spread[i] + gain * away * away)
