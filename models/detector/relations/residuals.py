"""The record of what a group's series leave unexplained in one another. See `judge.relations`."""

import math

import numpy as np

from models.arrays import Floats, Record, Records
from models.detector import constants as K
from models.detector.filter.history import measures, peaks
from models.detector.filter.state import PEAKS
from models.jit.compiler import kernel

WINDOW_COUNT = len(K.RELATION_WINDOWS)
MAGNITUDE_WINDOW = (
    WINDOW_COUNT - 1
)  # the window that smooths the residual's size, whichever its sign
RESIDUAL = np.dtype(
    [
        ("rows", "<i8"),
        ("calm_at", "<i8"),  # the last row at which it was near 0
        ("variance", "<f8"),
        ("least", "<f8"),  # no smaller residual is a fault; infinite if nothing predicts it
        ("back_within", "<f8"),  # above 0 while it is astray
        ("latest", "<f8", (measures.MEDIAN_ROWS,)),
        ("smooth", "<f8", (WINDOW_COUNT,)),
        ("crossed", "i1"),  # 1 + the window that is out of the ordinary, or -1 once it is back
        ("peaks", PEAKS, (2 * WINDOW_COUNT - 1,)),  # each window's two sides; a size has one
    ]
)


@kernel
def _is_unusual(m: Record, w: int, kept_for: int, spread: float) -> bool:
    window, is_unusual = K.RELATION_WINDOWS[w], False
    sides = 1 if w == MAGNITUDE_WINDOW else 2
    for side in range(sides):
        p, other = m.peaks[2 * w + side], m.peaks[2 * w + (1 - side) % sides]
        size = max(-m.smooth[w] if side else m.smooth[w], 0.0)
        peaks.update(p, size, m.rows, window, kept_for, spread)
        if size > max(p.sizes[1], p.wake_above, m.least) and m.rows > max(
            2 * window, K.YOUNG_SERIES_ROWS
        ):
            p.usual = peaks.reference_size(p, other, m.rows, window, K.TAIL_FACTOR, 0.5 * spread)
            has_record = p.sizes[1] + other.sizes[1] > 0.0
            is_unusual |= has_record and size > K.RELATION_MARGINS[w] * p.usual
    return is_unusual


@kernel
def _observe(m: Record, x: float, row: int, kept_for: int) -> None:
    v, spread = m.latest, math.sqrt(m.variance)
    v[m.rows % measures.MEDIAN_ROWS] = x
    m.rows += 1
    level = measures.median_of_five(v[0], v[1], v[2], v[3], v[4])
    size = measures.median_of_five(abs(v[0]), abs(v[1]), abs(v[2]), abs(v[3]), abs(v[4]))
    if size < spread:
        m.calm_at = row
    for w in range(WINDOW_COUNT):
        m.smooth[w] += (
            ((size if w == MAGNITUDE_WINDOW else level) - m.smooth[w])
            * 2
            / (K.RELATION_WINDOWS[w] + 1)
        )
        if m.back_within == 0.0 and _is_unusual(m, w, kept_for, spread) and not m.crossed:
            m.crossed = w + 1
    if m.back_within == 0.0:
        x = min(abs(x), K.SPREAD_CLIP * spread) if m.rows > K.LONG_WINDOW and spread else x
        m.variance += (x * x - m.variance) / min(m.rows, K.TRANSIENT_MEMORY)
    elif max(size, m.smooth[MAGNITUDE_WINDOW]) < m.back_within:
        m.crossed = -1


@kernel
def scan(members: Records, residuals: Floats, row: int, kept_for: int) -> int:
    """Take (n, k) residuals, from the group's `row`, until one is unusual; return how many."""
    for i in range(len(residuals)):
        is_woken = False
        for j in range(len(members)):
            if not math.isnan(residuals[i, j]):
                _observe(members[j], residuals[i, j], row + i, kept_for)
                is_woken |= members[j].crossed != 0
        if is_woken:
            return i + 1
    return len(residuals)
