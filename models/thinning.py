"""Choosing which of very many observations to draw."""

import numpy as np

from models.arrays import Floats, Ints


def extremes(times: Ints, width: int, values: Floats, alarm: Floats) -> Ints:
    """Rising indexes: both ends, and in each of `width` equal spans of time the lowest value,
    the highest, and the highest `alarm`. A spike survives however far the chart is zoomed out.

    >>> values = np.zeros(10_000); values[1234] = 9
    >>> 1234 in extremes(np.arange(10_000), 10, values, values * 0)
    True
    """
    if len(times) <= 2 * width:
        return np.arange(len(times))
    times = np.ascontiguousarray(times)
    edges = np.linspace(times[0], times[-1], width + 1)[1:-1].astype(np.int64)
    starts = np.unique(
        np.append(np.searchsorted(times, edges).clip(max=len(times) - 1), 0)
    ).tolist()
    kept = [0, len(times) - 1]
    for start, end in zip(starts, [*starts[1:], len(times)], strict=True):
        span = values[start:end]
        kept += (start + span.argmin(), start + span.argmax(), start + alarm[start:end].argmax())
    return np.unique(kept)
