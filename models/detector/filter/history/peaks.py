"""Keeps a measure's largest peaks, and estimates from them how large the measure may get.

An episode lasts until the measure has fallen to half of its peak. The peak is stored only then, so
a fault is never compared with itself. With stored peaks x1 >= x2 >= ... >= x6,

    expected maximum = min(x1, LONE_PEAK_CAP x2) + tail (x2 - x6)

A bounded signal has nearly equal peaks and gets a tight limit. A signal with a long tail gets a
wide one. A single fault changes the limit little, and every peak expires in the end.

`measure` is a `state.PEAKS` record, and `retention` is the number of rows for which a peak is kept.
"""

from models.arrays import Record
from models.detector import constants
from models.detector.filter.state import PEAKS_KEPT
from models.jit.compiler import inline_kernel, kernel


@kernel
def clear(measure: Record) -> None:
    measure.size = measure.peak = measure.spread = measure.reference = measure.trigger_above = (
        measure.trigger_below
    ) = 0.0
    measure.sizes[:], measure.rows[:], measure.began = 0.0, 0, 0


@inline_kernel
def retention_rows(interval: float) -> int:
    """The rows for which a peak is kept. Faster polling does not shorten the time."""
    return int(
        min(
            max(constants.HISTORY_ROWS, constants.HISTORY_DAYS * constants.DAY_SECONDS / interval),
            2.0**30,
        )
    )


@inline_kernel
def _since(row: int, then: int) -> int:
    return (row - then) & 0x7FFFFFFF  # rows are stored modulo 2**31


@inline_kernel
def close_episode(measure: Record, row: int, retention: int) -> None:
    """End the current episode, and store its peak."""
    is_kept = measure.peak > measure.sizes[PEAKS_KEPT - 1]
    for i in range(PEAKS_KEPT):
        is_kept |= _since(row, measure.rows[i]) > retention
    if is_kept:
        _insert(measure, row, retention)
    measure.peak = measure.trigger_above = 0.0


@kernel
def _insert(measure: Record, row: int, retention: int) -> None:
    """Remove expired peaks, and insert the current episode's peak in order of size."""
    kept = 0
    for i in range(PEAKS_KEPT):
        if _since(row, measure.rows[i]) <= retention:
            measure.sizes[kept] = measure.sizes[i]
            measure.rows[kept] = measure.rows[i]
            kept += 1
    for i in range(kept, PEAKS_KEPT):
        measure.sizes[i], measure.rows[i] = 0.0, _since(row, 0)
    size, peak_row = measure.peak, _since(row, 0)
    for i in range(PEAKS_KEPT):
        if size > measure.sizes[i]:
            size, peak_row, measure.sizes[i], measure.rows[i] = (
                measure.sizes[i],
                measure.rows[i],
                size,
                peak_row,
            )


@inline_kernel
def update(
    measure: Record, size: float, row: int, window: int, retention: int, spread: float
) -> None:
    """Store the measure's current size.

    A very long episode is closed in parts, so that a size which lasts becomes ordinary.
    """
    if measure.peak > 0.0:
        lasted = _since(row, measure.began)
        is_over = size < 0.5 * measure.peak and lasted >= window
        if is_over or lasted > max(4 * window, min(row, retention) // constants.BLOCK_FACTOR):
            close_episode(measure, row, retention)
    if size > measure.peak:
        if measure.peak == 0.0:
            measure.began, measure.spread = _since(row, 0), spread
        measure.peak = size
    measure.size = size


@inline_kernel
def short_history_factor(rows: int, window: float) -> float:
    """The factor by which to widen a limit, because a short history proves little."""
    return 1.0 + (constants.SHORT_HISTORY_ROWS + constants.SHORT_HISTORY_WINDOWS * window) / rows


@inline_kernel
def expected_maximum(measure: Record, tail: float) -> float:
    second = measure.sizes[1]
    return float(
        min(measure.sizes[0], constants.LONE_PEAK_CAP * second)
        + tail * (second - measure.sizes[PEAKS_KEPT - 1])
    )


@kernel
def reference_size(
    measure: Record, opposite: Record, rows: int, window: int, tail: float, minimum: float
) -> float:
    """The largest size that is still ordinary. `opposite` measures the other direction."""
    expected = max(
        expected_maximum(measure, tail), constants.OPPOSITE_SIDE_SHARE * opposite.sizes[1], minimum
    )
    blend = (
        expected
        * (max(measure.spread, minimum) / expected)
        ** constants.SPREAD_WEIGHTS[int(window >= constants.LONG_WINDOW)]
    )
    return float(
        min(blend, constants.LONE_PEAK_CAP * expected) * short_history_factor(rows, window)
    )
