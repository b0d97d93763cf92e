"""Min-max downsampling and gap detection, for charts of long series."""

import numpy as np

from models.arrays import Floats, Ints

GAP_FACTOR = 10  # an interval is a gap if it is this many times the usual interval


def extreme_indexes(times: Ints, width: int, values: Floats, alarm: Floats) -> Ints:
    """The sorted indexes of the points to draw.

    These are the first and last point and, in each of `width` equal spans of time, the points with
    the lowest value, the highest value and the highest `alarm` score. So a spike stays visible
    however far the chart is zoomed out.

    >>> values = np.zeros(10_000); values[1234] = 9
    >>> 1234 in extreme_indexes(np.arange(10_000), 10, values, values * 0)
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
    """The indexes into `kept` of the drawn points after which the line should break.

    >>> gap_indexes(np.array([0, 1, 2, 500, 501, 502]), np.arange(6)).tolist()
    [2]
    """
    intervals = np.diff(times)
    if len(intervals) < 2:
        return np.zeros(0, np.int64)
    # Compare with both neighbours too, so that a change of sampling rate is not taken for a gap.
    padded = np.pad(intervals, 1, mode="reflect")
    usual = np.maximum(np.maximum(padded[:-2], padded[2:]), np.median(intervals))
    starts = np.flatnonzero(intervals > GAP_FACTOR * usual)
    is_visible = intervals[starts] > (times[-1] - times[0]) / max(len(kept), 200)
    return np.unique(kept.searchsorted(starts[is_visible], "right") - 1)
