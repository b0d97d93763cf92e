"""Loads into the CPU cache the parts of a series' state that its next observation will use.

This only saves time. It changes no result.
"""

from typing import Any

import numpy as np

from models.arrays import Records
from models.detector import constants
from models.detector.filter import state
from models.jit.compiler import inline_kernel
from models.jit.prefetch import prefetch


def _offset(dtype: np.dtype[Any], name: str) -> int:
    return int(dtype.fields[name][1])  # type: ignore[index]


_BINS = _offset(state.SELF_TUNING, "bins")
_PEAKS, _RINGS = _offset(state.HISTORY, "peaks"), _offset(state.HISTORY, "rings")
_SCALE, _RING = state.MEASURES_PER_SCALE * state.PEAKS.itemsize, 8 * state.RING_SIZE
_DURATIONS = _PEAKS + state.SCALES * _SCALE
_RANGE, _RANGE_HOT_BYTES = (
    _offset(state.HISTORY, "usual_range"),
    _offset(state.USUAL_RANGE, "medians"),
)
_SEARCH = _BINS + 12 * (state.DAY_BINS + state.WEEK_BINS)


@inline_kernel
def fetch_filter(heads: Records, models: Records, settings: Records, slot: int) -> None:
    prefetch(heads, slot, heads.itemsize, 0)
    prefetch(settings, slot, settings.itemsize, 0)
    prefetch(models, slot, state.HOT_BYTES, 0)


@inline_kernel
def fetch_history(models: Records, histories: Records, slot: int, rows: int) -> None:
    """Prefetch the history, and the cycles' bins, whose positions `fetch_filter` has loaded.

    `rows` is the row count of the previous series, which is probably the same as this one's.
    """
    for which in range(2):
        cycle = models[slot].cycles[which]
        offset = _BINS + 4 * (cycle.start + cycle.bin_index % max(cycle.bin_count, 1))
        prefetch(models, slot, 12, offset - 4)
        prefetch(models, slot, 4, offset + 4 * cycle.bin_count)
    prefetch(models, slot, 4, _SEARCH + 4 * models[slot].search.filled)
    prefetch(histories, slot, _PEAKS + _SCALE, 0)
    prefetch(histories, slot, _RINGS - _DURATIONS + _RING, _DURATIONS)
    prefetch(histories, slot, _RANGE_HOT_BYTES, _RANGE)
    if (rows + 1) % constants.BLOCK_FACTOR == 0:
        prefetch(histories, slot, _SCALE, _PEAKS + _SCALE)
        prefetch(histories, slot, _RING, _RINGS + _RING)
