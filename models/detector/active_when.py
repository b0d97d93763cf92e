"""Whether a machine was on, by the series that gives its state.

>>> state = np.array([0, 10, 20, 30]), np.array([1.0, 1.0, 1.0, 0.0])
>>> Switch("running", above=0.5).was_on(state, np.array([5, 20, 25, 35])).tolist()
[True, True, False, False]
"""

from typing import NamedTuple

import numpy as np

from models.arrays import Bools, Floats, Ints
from models.detector import constants as K
from models.detector.relations.time_grid import NEVER, Observed


class RunStateRule(NamedTuple):
    series: str
    above: float | None = None
    below: float | None = None
    delay: float | None = None  # seconds after a start for which it still counts as off

    def is_on(self, values: Floats) -> Bools:
        above = -np.inf if self.above is None else self.above
        return (values > above) & (values < (np.inf if self.below is None else self.below))

    def last_start_times(self, state: Observed) -> Ints:
        """For each reading of the state, when the machine last started; NEVER if that is unseen."""
        times, is_on = state[0], self.is_on(state[1])
        has_started = is_on & ~np.append(True, is_on[:-1])
        return np.maximum.accumulate(np.where(has_started, times, NEVER))

    def was_on(self, state: Observed, times: Ints) -> Bools:
        """A state holds until its next reading, and before the first the machine counts as on.

        A state that is polled shows a stop late, so the gap in which it stopped counts as off.
        """
        read_at, is_on = state[0], self.is_on(state[1])
        if not len(read_at):
            return np.ones(len(times), bool)
        stops_after, gaps = np.zeros(len(read_at), bool), np.diff(read_at)
        stops_after[1:-1] = is_on[:-2] & ~is_on[2:] & (gaps[1:] <= K.SIMILAR_SIZE_RATIO * gaps[:-1])
        last = read_at.searchsorted(times, "right") - 1
        is_running_up = times - self.last_start_times(state)[last] < 1e6 * (self.delay or 0.0)
        is_stopping = stops_after[last] & (times > read_at[last])
        return (last < 0) | (is_on[last] & ~is_running_up & ~is_stopping)

    def is_polled(self, state: Observed) -> bool:
        """Whether the state is sent even when it has not changed, so that more will soon come."""
        is_on = self.is_on(state[1][-3:])
        return len(is_on) == 3 and bool((is_on[1:] == is_on[:-1]).any())
