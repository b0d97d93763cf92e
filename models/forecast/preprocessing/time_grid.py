"""Resamples observations to the evenly spaced steps that forecasters need.

Times and durations are in microseconds.
"""

from dataclasses import dataclass

import numpy as np

from models.arrays import Floats, Ints
from models.errors import Unsuitable
from models.forecast.options import MAX_HISTORY_STEPS, MAX_VALUES, SEASONAL_OPTIONS, Options

DEFAULT_HISTORY, SEASONAL_HISTORY_WEEKS = 2000, 8
_DAY = 86_400_000_000
_MONTH = 2_629_746_000_000
_LATEST = 253_402_041_600_000_000  # late in the year 9999


@dataclass(frozen=True)
class Grid:
    """Evenly spaced time slots. Slot 0 is at the time `last`, and earlier slots are negative.

    If `months` is not 0, each step is that many calendar months, and `step` is its mean length.
    """

    last: int
    step: int
    months: int = 0

    def slots(self, times: Ints) -> Ints:
        """The nearest slot to each time."""
        return np.rint((times - self.last) / self.step).astype(np.int64)

    def times(self, slots: Ints) -> Ints:
        if self.last + int(slots.max()) * self.step > _LATEST:
            raise Unsuitable("horizon: the forecast would run past the year 9999")
        if not self.months:
            return self.last + slots * self.step
        month = np.datetime64(self.last, "us").astype("datetime64[M]")
        starts, ends = (_micros(month + slots * self.months + n) for n in (0, 1))
        to_end = _micros(month + 1) - self.last
        if to_end <= _DAY:  # the last day of each month
            return ends - to_end
        return np.minimum(starts + self.last - _micros(month), ends - _DAY)

    def resample(self, times: Ints, values: Floats, first: int, end: int) -> Floats:
        """The mean of the values in each slot of `range(first, end)`; NaN for an empty slot."""
        slots = self.slots(times)
        inside = (slots >= first) & (slots < end)
        counts = np.bincount(slots[inside] - first, minlength=end - first)
        sums = np.bincount(slots[inside] - first, values[inside], end - first)
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _micros(months: np.datetime64) -> Ints:
    return months.astype("datetime64[us]").astype(np.int64)


def history_length(times: Ints | None, options: Options, requested: int | None) -> int:
    """How many of the newest observations to use. `times` only has to show the spacing."""
    if not isinstance(options, SEASONAL_OPTIONS):
        return min(requested or DEFAULT_HISTORY, MAX_VALUES)
    if requested or times is None or len(times) < 2:
        return requested or MAX_VALUES
    step = max(np.median(np.diff(times[-DEFAULT_HISTORY:])), 1)
    return int(
        np.clip(SEASONAL_HISTORY_WEEKS * 7 * _DAY / step, DEFAULT_HISTORY, MAX_HISTORY_STEPS)
    )


def regularise(times: Ints, values: Floats) -> tuple[Grid, Floats, list[str]]:
    """Choose a grid for increasing `times`. Return it, the values up to slot 0, and warnings."""
    if len(times) < 2:
        raise Unsuitable(f"the series is too short: it has {len(times)} observations")
    gaps = np.diff(times)
    step = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    regular_gaps = gaps[np.abs(gaps - step) <= 0.25 * step]
    if (regular_gaps != step).mean() > 0.25:
        # The times jitter. Use the mean, because the median's error would add up over the series.
        step = round(regular_gaps.mean())
    months = round(step / _MONTH)
    if not (months and abs(step - months * _MONTH) < 3 * _DAY and np.ptp(regular_gaps) >= _DAY):
        months = 0
    if not months and step in (365 * _DAY, 31 * _DAY) and len(gaps) < 4:
        months = round(step / _MONTH)
    grid = Grid(int(times[-1]), months * _MONTH or step, months)
    slots, notes = grid.slots(times), []
    # Drop the data before a long outage, or the grid would consist mostly of missing values.
    max_steps = MAX_VALUES if len(times) <= MAX_VALUES else 2 * MAX_HISTORY_STEPS
    is_dense = -slots < np.minimum(10 * np.arange(len(slots), 0, -1) + 20, max_steps)
    start = int(np.argmax(is_dense))
    if start:
        notes.append(
            f"the first {start} observations are too long before the rest, and were left out"
        )
    y = grid.resample(times, values, int(slots[start]), 1)
    has_shared_slots = len(np.unique(slots)) < len(slots)
    if has_shared_slots or np.abs((times - grid.last) / grid.step - slots).max() > 0.25:
        notes.append(
            f"the times are irregular, so values were averaged on a grid of {grid.step / 1e6:g} s"
        )
    if missing := int(np.isnan(y).sum()):
        notes.append(f"{missing} of {len(y)} steps have no observation, and are treated as missing")
    return grid, y, notes
