"""Readings that are no part of the series, such as one -9999, and would drag any fit.

>>> y = np.random.default_rng(0).normal(850, 2, 100)
>>> y[[40, 99]] = 0
>>> find(y).tolist()
[40, 99]
"""

import numpy as np

from models.arrays import Floats, Ints

MIN_DISTANCE_RATIO = (
    5.0  # times the span of the middle nine tenths, beyond it: 18 sigmas of white noise
)
MIN_MOVE_RATIO = 10.0  # times the largest of the moves just before; explosive growth is not wild
MAX_DURATION, MIN_VALUES = 2, 20  # the filter, too, takes three in a row for a change


def find(y: Floats) -> Ints:
    """The places of brief, abrupt departures far outside the series' range, unless they recur."""
    known = np.flatnonzero(np.isfinite(y))
    values = y[known]
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    is_far = (values < low - MIN_DISTANCE_RATIO * (high - low)) | (
        values > high + MIN_DISTANCE_RATIO * (high - low)
    )
    if len(values) < MIN_VALUES or low == high:
        return known[:0]
    edges = np.flatnonzero(np.diff(is_far, prepend=False, append=False)).reshape(-1, 2)
    found = []
    for start, end in edges.tolist():
        calm = values[:start][~is_far[:start]][-6:] if start > 1 else values[end : end + 6]
        jump = abs(values[start] - np.median(calm))
        if end - start <= MAX_DURATION and jump > MIN_MOVE_RATIO * np.abs(np.diff(calm)).max(
            initial=0.0
        ):
            found += known[start:end].tolist()
    gaps = np.diff(known[edges[:, 0]])
    is_cycle = len(gaps) >= 2 and np.ptp(gaps) <= 0.1 * gaps.mean()
    return known[:0] if is_cycle else np.array(found, np.int64)
