"""The largest that a measure has been, on separate occasions, and so what may be expected of it.

An occasion lasts until the measure has fallen to half its peak. Only then does it enter the
record, so a fault is never compared with itself. With peaks x1 >= x2 >= ... >= x6,

    reach = min(x1, LONE x2) + tail (x2 - x6)

A bounded signal has level peaks and a tight reach; one with a long tail gets a wide one. A single
fault moves the reach little, and every peak is forgotten in the end.
"""

from models.arrays import Record
from models.detector import constants as K
from models.detector.filter.state import PEAKS_KEPT
from models.jit.compiler import inline_kernel, kernel


@kernel
def clear(p: Record) -> None:
    p.size = p.peak = p.spread = p.usual = p.wake_above = p.wake_below = 0.0
    p.sizes[:], p.rows[:], p.began = 0.0, 0, 0


@inline_kernel
def retention_rows(pace: float) -> int:
    """For how many rows a peak is kept: as long a time, however fast the series is polled."""
    return int(min(max(K.HISTORY_ROWS, K.HISTORY_DAYS * K.DAY_SECONDS / pace), 2.0**30))


@inline_kernel
def _since(row: int, then: int) -> int:
    return (row - then) & 0x7FFFFFFF  # rows are stored modulo 2**31


@inline_kernel
def close_episode(p: Record, row: int, kept_for: int) -> None:
    """End the present occasion, and put its peak in the record."""
    is_kept = p.peak > p.sizes[PEAKS_KEPT - 1]
    for i in range(PEAKS_KEPT):
        is_kept |= _since(row, p.rows[i]) > kept_for
    if is_kept:
        _insert(p, row, kept_for)
    p.peak = p.wake_above = 0.0


@kernel
def _insert(p: Record, row: int, kept_for: int) -> None:
    kept = 0
    for i in range(PEAKS_KEPT):
        if _since(row, p.rows[i]) <= kept_for:
            p.sizes[kept], p.rows[kept] = p.sizes[i], p.rows[i]
            kept += 1
    for i in range(kept, PEAKS_KEPT):
        p.sizes[i], p.rows[i] = 0.0, _since(row, 0)
    size, at = p.peak, _since(row, 0)
    for i in range(PEAKS_KEPT):
        if size > p.sizes[i]:
            size, at, p.sizes[i], p.rows[i] = p.sizes[i], p.rows[i], size, at


@inline_kernel
def update(p: Record, size: float, row: int, window: int, kept_for: int, spread: float) -> None:
    """Take the measure's present size. A lasting one is closed in turns, and so becomes usual."""
    if p.peak > 0.0:
        lasted = _since(row, p.began)
        is_over = size < 0.5 * p.peak and lasted >= window
        if is_over or lasted > max(4 * window, min(row, kept_for) // K.BLOCK_FACTOR):
            close_episode(p, row, kept_for)
    if size > p.peak:
        if p.peak == 0.0:
            p.began, p.spread = _since(row, 0), spread
        p.peak = size
    p.size = size


@inline_kernel
def short_history_factor(rows: int, window: float) -> float:
    """A short record proves little: by how much to widen it."""
    return 1.0 + (K.SHORT_HISTORY_ROWS + K.SHORT_HISTORY_WINDOWS * window) / rows


@inline_kernel
def expected_maximum(p: Record, tail: float) -> float:
    second = p.sizes[1]
    return float(
        min(p.sizes[0], K.LONE_PEAK_CAP * second) + tail * (second - p.sizes[PEAKS_KEPT - 1])
    )


@kernel
def reference_size(
    p: Record, other: Record, rows: int, window: int, tail: float, least: float
) -> float:
    """The size that is still ordinary. `other` holds the same measure's moves the other way."""
    most = max(expected_maximum(p, tail), K.OPPOSITE_SIDE_SHARE * other.sizes[1], least)
    blend = most * (max(p.spread, least) / most) ** K.SPREAD_WEIGHTS[int(window >= K.LONG_WINDOW)]
    return float(min(blend, K.LONE_PEAK_CAP * most) * short_history_factor(rows, window))
