"""Aligns several series in time, as the rows of a table. Batching does not change the result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Floats, Ints
from models.detector import constants

Observed = tuple[Ints, Floats]
NEVER = -(2**62)
INTERVAL_SAMPLE_SIZE = 32  # a series' interval is estimated from this many first observations


def interval_of(times: Ints) -> int:
    """A series' typical interval in microseconds."""
    return int(np.median(np.diff(times[:INTERVAL_SAMPLE_SIZE]))) if len(times) > 1 else 10**6


@dataclass
class TimeGrid:
    """Cuts time into equal cells, and makes a row for each cell that has an observation.

    A row has each series' first value in the cell, or else its last value if that is recent, or
    else NaN. The first three arrays have one entry for each series.
    """

    intervals: Ints
    last_times: Ints  # of the observations used so far
    last_values: Floats
    last_cell: Ints  # one entry, so that it is saved like the other arrays

    @classmethod
    def new(cls, intervals: Sequence[int]) -> "TimeGrid":
        count = len(intervals)
        return cls(np.array(intervals), np.full(count, NEVER), np.zeros(count), np.full(1, NEVER))

    @property
    def step(self) -> int:
        """The width of a cell: the median of the series' intervals."""
        return int(np.sort(self.intervals)[len(self.intervals) // 2])

    @property
    def covered_until(self) -> int:
        """The last microsecond of the last row's cell."""
        cell = int(self.last_cell[0])
        return NEVER if cell == NEVER else (cell + 1) * self.step - self.step // 2 - 1

    def needed_from(self) -> Ints:
        """For each series, the time of the earliest observation that a later row may use."""
        return np.maximum(self.last_times + 1, self.covered_until - self.step)

    def rows(self, series: Sequence[Observed], until: int) -> tuple[Ints, Floats]:
        """The new rows' times and values, as (rows, series). Data are complete up to `until`."""
        step = self.step
        cells = [(times + step // 2) // step for times, _ in series]
        new_cells = np.unique(np.concatenate(cells))
        last = (until + step // 2) // step
        new_cells = new_cells[(new_cells > self.last_cell[0]) & (new_cells <= last)]
        row_times = np.empty((len(series), len(new_cells)), np.int64)
        rows = np.empty((len(series), len(new_cells)))
        if not len(new_cells):
            self.last_cell[0] = max(self.last_cell[0], last)
            return row_times.T, rows.T
        for member, ((times, values), own_cells) in enumerate(zip(series, cells, strict=True)):
            first = np.searchsorted(own_cells, new_cells)
            indexes = first + (np.append(own_cells, NEVER)[first] == new_cells)
            times = np.append(self.last_times[member], times)
            values = np.append(self.last_values[member], values)
            is_fresh = (
                new_cells * step - times[indexes]
                <= constants.MAX_GAP_INTERVALS * self.intervals[member] + step
            )
            row_times[member] = times[indexes]
            rows[member] = np.where(is_fresh, values[indexes], np.nan)
            self.last_times[member] = times[indexes[-1]]
            self.last_values[member] = values[indexes[-1]]
        self.last_cell[0] = last
        return row_times.T, rows.T
