"""Choosing which of very many observations to draw."""

import numpy as np

from models.arrays import Floats, Ints

GAP_FACTOR = 10  # times the usual step between observations


def extreme_indexes(times: Ints, width: int, values: Floats, alarm: Floats) -> Ints:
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


def gap_indexes(times: Ints, kept: Ints) -> Ints:
    """Which of the points that are drawn are followed by a silence, where the line should break.

    >>> gaps(np.array([0, 1, 2, 500, 501, 502]), np.arange(6)).tolist()
    [2]
    """
    steps = np.diff(times)
    if len(steps) < 2:
        return np.zeros(0, np.int64)
    # Beside the steps on both sides too, so that a change of pace is no gap.
    padded = np.pad(steps, 1, mode="reflect")
    usual = np.maximum(np.maximum(padded[:-2], padded[2:]), np.median(steps))
    starts = np.flatnonzero(steps > GAP_FACTOR * usual)
    is_visible = steps[starts] > (times[-1] - times[0]) / max(len(kept), 200)
    return np.unique(kept.searchsorted(starts[is_visible], "right") - 1)
