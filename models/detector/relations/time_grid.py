"""Aligns several series in time, as the rows of a table. Batching does not change the result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from models.arrays import Bools, Floats, Ints
from models.detector import constants

Observed = tuple[Ints, Floats]
NEVER = -(2**62)
INTERVAL_SAMPLE_SIZE = 32  # a series' interval is estimated from this many first observations


def interval_of(times: Ints) -> int:
    """A series' typical interval in microseconds."""
    return int(np.median(np.diff(times[:INTERVAL_SAMPLE_SIZE]))) if len(times) > 1 else 10**6


def band_of(interval: float) -> int:
    """Intervals are sorted into bands, each twice as long as the one before. One second is 0."""
    return round(math.log2(max(interval, 1) / 1e6))


@dataclass
class TimeGrid:
    """Cuts time into equal cells, and makes a row for each cell that has an observation.

    The series of the slowest band set the cells. A row has each one's first value in the cell, or
    else its last value if that is recent, or else NaN. Faster series are guests: a row has their
    value at the time when the slow ones were read. The first three arrays have one entry for each
    series.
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
    def is_guest(self) -> Bools:
        return _layout(self.intervals.tobytes())[0]

    @property
    def step(self) -> int:
        """The width of a cell: the median interval of the series that are not guests."""
        return _layout(self.intervals.tobytes())[1]

    @property
    def covered_until(self) -> int:
        """The last microsecond of the last row's cell."""
        cell = int(self.last_cell[0])
        return NEVER if cell == NEVER else (cell + 1) * self.step - self.step // 2 - 1

    def span_of_rows(self, count: int, until: int) -> tuple[int, int]:
        """The first and last time of the observations that `count` rows up to `until` can use."""
        return until - count * self.step, until + self.step

    def needed_from(self) -> Ints:
        """For each series, the time of the earliest observation that a later row may use."""
        return np.maximum(self.last_times + 1, self.covered_until - self.step)

    def rows(self, series: Sequence[Observed], until: int) -> tuple[Ints, Floats]:
        """The new rows' times and values, as (rows, series). Data are complete up to `until`."""
        step, is_guest = self.step, self.is_guest
        own = np.flatnonzero(~is_guest).tolist()
        cells = [self._cell_of(series[member][0]) for member in own]
        new_cells = np.unique(np.concatenate(cells))
        # A guest's nearest value is known only when the cell is over.
        last = self._cell_of(np.array([until + is_guest.any()])).item() - is_guest.any()
        new_cells = new_cells[(new_cells > self.last_cell[0]) & (new_cells <= last)]
        self.last_cell[0] = max(self.last_cell[0], last)
        row_times = np.empty((len(series), len(new_cells)), np.int64)
        rows = np.empty((len(series), len(new_cells)))
        if not len(new_cells):
            return row_times.T, rows.T
        for member, own_cells in zip(own, cells, strict=True):
            first = np.searchsorted(own_cells, new_cells)
            indexes = first + (np.append(own_cells, NEVER)[first] == new_cells)
            times = np.append(self.last_times[member], series[member][0])
            values = np.append(self.last_values[member], series[member][1])
            is_fresh = (
                new_cells * step - times[indexes]
                <= constants.MAX_GAP_INTERVALS * self.intervals[member] + step
            )
            row_times[member] = times[indexes]
            rows[member] = np.where(is_fresh, values[indexes], np.nan)
            self.last_times[member] = times[indexes[-1]]
            self.last_values[member] = values[indexes[-1]]
        if is_guest.any():
            read_at = np.sort(row_times[own], axis=0)
            in_cell = (self._cell_of(read_at) == new_cells).sum(axis=0)
            middle = read_at[len(own) - 1 - in_cell // 2, np.arange(len(new_cells))]
            for member in np.flatnonzero(is_guest).tolist():
                row_times[member], rows[member] = self._nearest(member, series[member], middle)
        return row_times.T, rows.T

    def _cell_of(self, times: Ints) -> Ints:
        return (times + self.step // 2) // self.step

    def _nearest(self, member: int, observed: Observed, wanted: Ints) -> Observed:
        """A guest's observation that is nearest to each time, and not in a later cell."""
        times = np.r_[NEVER, observed[0], -NEVER]
        after = np.searchsorted(times, wanted)
        is_after = (times[after] - wanted < wanted - times[after - 1]) & (
            self._cell_of(times[after]) == self._cell_of(wanted)
        )
        indexes = after - 1 + is_after
        reach = min(constants.MAX_GAP_INTERVALS * self.intervals[member], self.step)
        is_fresh = np.abs(times[indexes] - wanted) <= reach
        values = np.r_[np.nan, observed[1], np.nan][indexes]
        return np.where(is_fresh, times[indexes], wanted), np.where(is_fresh, values, np.nan)


@lru_cache(maxsize=4096)
def _layout(packed_intervals: bytes) -> tuple[Bools, int]:
    """A grid's `is_guest` and `step`. Loading a checkpoint changes its intervals in place."""
    intervals = np.frombuffer(packed_intervals, np.int64)
    bands = np.array([band_of(interval) for interval in intervals.tolist()])
    is_guest = bands < bands.max()
    own = np.sort(intervals[~is_guest])
    return is_guest, int(own[len(own) // 2])


def thin(guest: Observed, own_times: Ints) -> Observed:
    """Only the observations of a guest that a row can use: those next to one of these times."""
    after = np.searchsorted(guest[0], own_times)
    indexes = np.unique(np.r_[after - 1, after])
    indexes = indexes[(indexes >= 0) & (indexes < len(guest[0]))]
    return guest[0][indexes], guest[1][indexes]
