"""Several series' observations as rows of a table, the same however they are batched."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Floats, Ints
from models.detector import constants as K

Observed = tuple[Ints, Floats]
NEVER = -(2**62)
INTERVAL_SAMPLE_SIZE = 32  # a series' first observations, from which its interval is taken


def interval_of(times: Ints) -> int:
    return int(np.median(np.diff(times[:INTERVAL_SAMPLE_SIZE]))) if len(times) > 1 else 10**6


@dataclass
class TimeGrid:
    """A row takes each series' first value in a cell of time, or else its last recent one."""

    intervals: Ints  # (k,)
    last_times: Ints  # (k,), of the observations taken so far
    last_values: Floats
    last_cell: Ints  # (1,)

    @classmethod
    def new(cls, intervals: Sequence[int]) -> "TimeGrid":
        count = len(intervals)
        return cls(np.array(intervals), np.full(count, NEVER), np.zeros(count), np.full(1, NEVER))

    @property
    def step(self) -> int:
        return int(np.sort(self.intervals)[len(self.intervals) // 2])

    @property
    def covered_until(self) -> int:
        """The last instant of the last row's cell."""
        cell = int(self.last_cell[0])
        return NEVER if cell == NEVER else (cell + 1) * self.step - self.step // 2 - 1

    def needed_from(self) -> Ints:
        """For each series, the time before which no observation can matter to a later row."""
        return np.maximum(self.last_times + 1, self.covered_until - self.step)

    def rows(self, series: Sequence[Observed], until: int) -> tuple[Ints, Floats]:
        """The (n, k) times and values of the new rows, given all that came up to `until`."""
        step = self.step
        cells = [(times + step // 2) // step for times, _ in series]
        wanted, last = np.unique(np.concatenate(cells)), (until + step // 2) // step
        wanted = wanted[(wanted > self.last_cell[0]) & (wanted <= last)]
        stamps, rows = (
            np.empty((len(series), len(wanted)), np.int64),
            np.empty((len(series), len(wanted))),
        )
        if not len(wanted):
            self.last_cell[0] = max(self.last_cell[0], last)
            return stamps.T, rows.T
        for j, ((times, values), own) in enumerate(zip(series, cells, strict=True)):
            first = np.searchsorted(own, wanted)
            at = first + (np.append(own, NEVER)[first] == wanted)
            times = np.append(self.last_times[j], times)
            values = np.append(self.last_values[j], values)
            is_fresh = wanted * step - times[at] <= K.MAX_GAP_INTERVALS * self.intervals[j] + step
            stamps[j], rows[j] = times[at], np.where(is_fresh, values[at], np.nan)
            self.last_times[j], self.last_values[j] = times[at[-1]], values[at[-1]]
        self.last_cell[0] = last
        return stamps.T, rows.T
