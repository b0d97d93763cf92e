"""The parts of a series' state that its next observation will touch. It alters no result."""

from typing import Any

import numpy as np

from models.arrays import Records
from models.detector import constants as K
from models.detector.filter import state
from models.jit.compiler import inline_kernel
from models.jit.prefetch import prefetch


def _offset(kind: np.dtype[Any], name: str) -> int:
    return int(kind.fields[name][1])  # type: ignore[index]


_BINS = _offset(state.SELF_TUNING, "bins")
_PEAKS, _RINGS = _offset(state.HISTORY, "peaks"), _offset(state.HISTORY, "rings")
_SCALE, _RING = state.MEASURES_PER_SCALE * state.PEAKS.itemsize, 8 * state.RING_SIZE
_DURATIONS = _PEAKS + state.SCALES * _SCALE
_SEARCH = _BINS + 12 * (state.DAY_BINS + state.WEEK_BINS)


@inline_kernel
def fetch_filter(heads: Records, tuned: Records, settings: Records, slot: int) -> None:
    prefetch(heads, slot, heads.itemsize, 0)
    prefetch(settings, slot, settings.itemsize, 0)
    prefetch(tuned, slot, state.HOT_BYTES, 0)


@inline_kernel
def fetch_history(tuned: Records, records: Records, slot: int, rows: int) -> None:
    """Also the cycles' bins, whose places are known by now. `rows` is a neighbour's count."""
    for which in range(2):
        c = tuned[slot].cycles[which]
        at = _BINS + 4 * (c.start + c.slot % max(c.bins, 1))
        prefetch(tuned, slot, 12, at - 4)
        prefetch(tuned, slot, 4, at + 4 * c.bins)
    prefetch(tuned, slot, 4, _SEARCH + 4 * tuned[slot].search.filled)
    prefetch(records, slot, _PEAKS + _SCALE, 0)
    prefetch(records, slot, _RINGS - _DURATIONS + _RING, _DURATIONS)
    if (rows + 1) % K.BLOCK_FACTOR == 0:
        prefetch(records, slot, _SCALE, _PEAKS + _SCALE)
        prefetch(records, slot, _RING, _RINGS + _RING)
