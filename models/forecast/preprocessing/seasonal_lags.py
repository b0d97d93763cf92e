"""Looking back to the same phase of a cycle: this time yesterday, by the clock on the wall.

>>> Turns(Cycle("other", 3, np.arange(12) % 3)).before(np.array([10]), 6, 2).tolist()
[[4, 1]]
"""

import numpy as np

from models.arrays import Ints
from models.forecast.preprocessing.seasonal_profiles import Cycle


class SeasonalLags:
    def __init__(self, cycle: Cycle) -> None:
        self.cycle, self.period = cycle, cycle.period
        self._steps = np.argsort(cycle.phase, kind="stable")  # by phase, and then in time
        self._place = np.empty_like(self._steps)
        self._place[self._steps] = np.arange(len(self._steps))
        counts = np.bincount(cycle.phase)
        self._first = (counts.cumsum() - counts)[cycle.phase]

    def same_phase_steps(self, steps: Ints, last: Ints | int, count: int) -> Ints:
        """For each of `steps`, the newest `count` steps of its phase up to `last`, newest first.
        Where there are fewer, the oldest is repeated."""
        place = self._place[steps] - (steps - last + self.period - 1) // self.period
        place -= self._steps[place.clip(0)] > last  # a day of 25 hours lies between
        places = np.maximum(place[:, None] - np.arange(count), self._first[steps, None])
        return np.minimum(self._steps[places], np.reshape(last, (-1, 1)))
