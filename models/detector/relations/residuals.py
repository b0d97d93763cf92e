"""The history of each group member's residual: the part that the other members do not predict.

See `relation_model`.
"""

import math

import numpy as np

from models.arrays import Floats, Record, Records
from models.detector import constants
from models.detector.filter.history import measures, peaks
from models.detector.filter.state import PEAKS
from models.jit.compiler import kernel

WINDOW_COUNT = len(constants.RELATION_WINDOWS)
# The last window smooths the absolute value of the residual.
MAGNITUDE_WINDOW = WINDOW_COUNT - 1
RETURNED, GROWN = -1, -2
RESIDUAL = np.dtype(
    [
        ("rows", "<i8"),
        ("last_normal_row", "<i8"),  # the last row at which it was near 0
        ("variance", "<f8"),
        ("min_size", "<f8"),  # smaller is never a fault; infinite if nothing predicts the series
        ("return_size", "<f8"),  # the alert ends below this size; 0 without an alert
        ("grown_size", "<f8"),  # the alert is graded again above this size
        ("latest", "<f8", (measures.MEDIAN_ROWS,)),
        ("smoothed", "<f8", (WINDOW_COUNT,)),
        ("crossed", "i1"),  # 1 + the index of an unusual window, or RETURNED or GROWN
        ("peaks", PEAKS, (2 * WINDOW_COUNT - 1,)),  # up and down; the last window has one
    ]
)


@kernel
def _is_unusual(member: Record, window_index: int, retention: int, spread: float) -> bool:
    """Update the peaks of one smoothing window. Return whether the residual exceeds their limit."""
    window, is_unusual = constants.RELATION_WINDOWS[window_index], False
    sides = 1 if window_index == MAGNITUDE_WINDOW else 2
    for side in range(sides):
        measure = member.peaks[2 * window_index + side]
        opposite = member.peaks[2 * window_index + (1 - side) % sides]
        size = max(-member.smoothed[window_index] if side else member.smoothed[window_index], 0.0)
        peaks.update(measure, size, member.rows, window, retention, spread)
        is_large = size > max(measure.sizes[1], measure.trigger_above, member.min_size)
        if is_large and member.rows > max(2 * window, constants.YOUNG_SERIES_ROWS):
            measure.reference = peaks.reference_size(
                measure, opposite, member.rows, window, constants.TAIL_FACTOR, 0.5 * spread
            )
            has_peaks = measure.sizes[1] + opposite.sizes[1] > 0.0
            is_unusual |= (
                has_peaks and size > constants.RELATION_MARGINS[window_index] * measure.reference
            )
    return is_unusual


@kernel
def _observe(member: Record, residual: float, row: int, retention: int) -> None:
    latest, spread = member.latest, math.sqrt(member.variance)
    latest[member.rows % measures.MEDIAN_ROWS] = residual
    member.rows += 1
    level = measures.median_of_five(latest[0], latest[1], latest[2], latest[3], latest[4])
    size = measures.median_of_five(
        abs(latest[0]), abs(latest[1]), abs(latest[2]), abs(latest[3]), abs(latest[4])
    )
    if size < spread:
        member.last_normal_row = row
    for window_index in range(WINDOW_COUNT):
        member.smoothed[window_index] += (
            ((size if window_index == MAGNITUDE_WINDOW else level) - member.smoothed[window_index])
            * 2
            / (constants.RELATION_WINDOWS[window_index] + 1)
        )
        if (
            member.return_size == 0.0
            and _is_unusual(member, window_index, retention, spread)
            and not member.crossed
        ):
            member.crossed = window_index + 1
    if member.return_size == 0.0:
        residual = (
            min(abs(residual), constants.SPREAD_CLIP * spread)
            if member.rows > constants.LONG_WINDOW and spread
            else residual
        )
        member.variance += (residual * residual - member.variance) / min(
            member.rows, constants.TRANSIENT_MEMORY
        )
    elif max(size, member.smoothed[MAGNITUDE_WINDOW]) < member.return_size:
        member.crossed = RETURNED
    elif size > member.grown_size:
        member.crossed, member.grown_size = GROWN, size * constants.RECHECK_GROWTH


@kernel
def scan(members: Records, residuals: Floats, row: int, retention: int) -> int:
    """Process residuals of shape (rows, members) until one is flagged. Return the rows used.

    `row` is the group's row count before the first of them.
    """
    for i in range(len(residuals)):
        is_flagged = False
        for j in range(len(members)):
            if not math.isnan(residuals[i, j]):
                _observe(members[j], residuals[i, j], row + i, retention)
                is_flagged |= members[j].crossed != 0
        if is_flagged:
            return i + 1
    return len(residuals)
