"""Finds the steps with the same phase in earlier cycles, such as the same local time yesterday.

>>> lags = SeasonalLags(Cycle("other", 3, np.arange(12) % 3))
>>> lags.same_phase_steps(np.array([10]), 6, 2).tolist()
[[4, 1]]
"""

import numpy as np

from models.arrays import Ints
from models.forecast.preprocessing.seasonal_profiles import Cycle


class SeasonalLags:
    """An index of a series' steps by phase. Subtracting the period would go wrong when the clocks
    change for daylight saving time."""

    def __init__(self, cycle: Cycle) -> None:
        self.cycle, self.period = cycle, cycle.period
        self._sorted_steps = np.argsort(cycle.phase, kind="stable")  # by phase, then by time
        self._rank = np.empty_like(self._sorted_steps)  # each step's index in `_sorted_steps`
        self._rank[self._sorted_steps] = np.arange(len(self._sorted_steps))
        counts = np.bincount(cycle.phase)
        self._first_rank = (counts.cumsum() - counts)[cycle.phase]  # of each step's phase

    def same_phase_steps(self, steps: Ints, last: Ints | int, count: int) -> Ints:
        """For each of `steps`, the newest `count` steps with its phase up to `last`, newest first.
        If there are fewer than `count`, the oldest is repeated."""
        rank = self._rank[steps] - (steps - last + self.period - 1) // self.period
        rank -= self._sorted_steps[rank.clip(0)] > last  # if a 25-hour day lies in between
        ranks = np.maximum(rank[:, None] - np.arange(count), self._first_rank[steps, None])
        return np.minimum(self._sorted_steps[ranks], np.reshape(last, (-1, 1)))
