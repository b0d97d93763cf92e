"""Finds extreme readings, such as a single -9999, that would distort any fit.

>>> y = np.random.default_rng(0).normal(850, 2, 100)
>>> y[[40, 99]] = 0
>>> find(y).tolist()
[40, 99]
"""

import numpy as np

from models.arrays import Floats, Ints

# An outlier lies outside the 5% to 95% range by this many times that range's width. For white
# noise that is 18 sigmas.
MIN_DISTANCE_RATIO = 5.0
# It also moves this many times as far as the values before it, which rules out explosive growth.
MIN_MOVE_RATIO = 10.0
MAX_DURATION = 2  # three values in a row are a change, as in the change detector
MIN_VALUES = 20


def find(y: Floats) -> Ints:
    """The positions of brief, abrupt spikes far outside the series' range. Spikes that recur at
    regular intervals are kept, because they are a cycle."""
    known = np.flatnonzero(np.isfinite(y))
    values = y[known]
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    margin = MIN_DISTANCE_RATIO * (high - low)
    is_far = (values < low - margin) | (values > high + margin)
    if len(values) < MIN_VALUES or low == high:
        return known[:0]
    runs = np.flatnonzero(np.diff(is_far, prepend=False, append=False)).reshape(-1, 2)
    positions = []
    for start, end in runs.tolist():
        nearby = values[:start][~is_far[:start]][-6:] if start > 1 else values[end : end + 6]
        jump = abs(values[start] - np.median(nearby))
        largest_move = np.abs(np.diff(nearby)).max(initial=0.0)
        if end - start <= MAX_DURATION and jump > MIN_MOVE_RATIO * largest_move:
            positions += known[start:end].tolist()
    gaps = np.diff(known[runs[:, 0]])
    is_cycle = len(gaps) >= 2 and np.ptp(gaps) <= 0.1 * gaps.mean()
    return known[:0] if is_cycle else np.array(positions, np.int64)
