"""Decides which series of a unit are fitted together, and from when.

A tier has the series of one unit that are polled at about the same rate, which are its own series,
and the faster series, which are its guests. So a slow series is predicted from fast ones, and the
fast ones also have a tier in which no slow series holds them back.

A small tier is one group. A large one is split by `partners`, again at each review. The time of a
review and its groups depend only on earlier observations, so the worker and `detect` agree.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Ints
from models.detector import constants
from models.detector.incidents import unit_of
from models.detector.relations import partners, time_grid
from models.detector.relations.time_grid import Observed

# A tier's guests are at most this many bands faster: 10 seconds beside an hour. Every observation
# of a guest has to be read, so this bounds the cost of a row.
MAX_GUEST_BANDS = 9
# A large tier is reviewed when one of its series is this many rows old: first when a fit could
# begin, and again as the series shows more of how it moves. It is also reviewed every HISTORY_DAYS.
REVIEW_AGES = (192, 1024, 8192, 65536)
WINDOW_ROWS = 128
# A review samples the windows that ended this many windows ago. The old ones keep a plant's groups
# together if it happens to be idle.
WINDOWS_AGO = (1000, 250, 60, 15, 6, 3, 2, 1, 0)

Reader = Callable[[Sequence[str], int, int], Iterable[Observed]]
"""Gives the observations of each of these series, from a start time to an end time inclusive."""


class Polling(NamedTuple):
    """What a series' first observations show."""

    interval: int
    known_at: int  # the time of the last of them

    @classmethod
    def of(cls, times: Ints) -> "Polling | None":
        """None if there are too few observations yet."""
        if len(times) < time_grid.INTERVAL_SAMPLE_SIZE:
            return None
        return cls(time_grid.interval_of(times), int(times[time_grid.INTERVAL_SAMPLE_SIZE - 1]))


@dataclass
class Tier:
    unit: str
    band: int  # see `time_grid.band_of`
    polling: dict[str, Polling]  # of the own series and the guests, by key

    def is_own(self, key: str) -> bool:
        return time_grid.band_of(self.polling[key].interval) == self.band

    @property
    def is_large(self) -> bool:
        return len(self.polling) > constants.MAX_GROUP_SIZE

    @cached_property
    def _oldest_first(self) -> list[str]:
        return sorted(self.polling, key=lambda key: (self.polling[key].known_at, key))

    def first_groups(self) -> list[list[str]]:
        """The groups until the first review: at most one, of the oldest series."""
        group = sorted(self._oldest_first[: constants.MAX_GROUP_SIZE])
        return [group] if any(map(self.is_own, group)) else []

    @cached_property
    def _row(self) -> int:
        """The band's nominal interval. Unlike a measured one, it is the same on every run."""
        return max(int(2.0**self.band * 1e6), 1)

    @cached_property
    def _reviews_by_age(self) -> list[int]:
        """Each is rounded up by at most a quarter of its age, so that series share reviews."""
        own_since = next(self.polling[k].known_at for k in self._oldest_first if self.is_own(k))
        starts = [max(self.polling[key].known_at, own_since) for key in self._oldest_first]
        times = {
            _round_up(start + age * self._row, age * self._row // 4)
            for start in starts
            for age in REVIEW_AGES
        }
        return sorted(time for time in times if time > starts[constants.MAX_GROUP_SIZE])

    @property
    def _review_period(self) -> int:
        days = int(constants.HISTORY_DAYS * constants.DAY_SECONDS * 1e6)
        return max(days, constants.HISTORY_ROWS * self._row)

    def next_review(self, after: int | None) -> int | None:
        """The time of the first review after this time, or of the very first. None if small."""
        if not self.is_large:
            return None
        by_age = self._reviews_by_age
        if after is None or after < by_age[0]:
            return by_age[0]
        periodic = _round_up(after + 1, self._review_period)
        return min([periodic, *by_age[bisect_right(by_age, after) :][:1]])

    def last_review(self, until: int | None) -> int | None:
        """The time of the last review up to this time, if there was one."""
        if not self.is_large or until is None or until < self._reviews_by_age[0]:
            return None
        by_age = self._reviews_by_age[bisect_right(self._reviews_by_age, until) - 1]
        return max(by_age, until - until % self._review_period)

    def groups_at(self, review: int, read: Reader) -> list[list[str]]:
        """The groups from this review until the next."""
        keys = [key for key in self._oldest_first if self.polling[key].known_at < review]
        is_own = np.array([self.is_own(key) for key in keys])
        own = [self.polling[key] for key in keys if self.is_own(key)]
        samples = _sample(keys, _windows(own, review), read)
        moves = [partners.moves_of(own_samples.astype(float)) for own_samples in samples]
        return [sorted(keys[i] for i in group) for group in partners.find_groups(moves, is_own)]


def tiers_of(polling: Mapping[str, Polling]) -> list[Tier]:
    """The tiers of all units, each unit's fastest first."""
    units: defaultdict[str, dict[str, int]] = defaultdict(dict)
    for key, own in polling.items():
        units[unit_of(key)][key] = time_grid.band_of(own.interval)
    tiers = [
        Tier(unit, band, {k: polling[k] for k in bands if 0 <= band - bands[k] <= MAX_GUEST_BANDS})
        for unit, bands in sorted(units.items())
        for band in sorted(set(bands.values()))
    ]
    return [tier for tier in tiers if len(tier.polling) > 1]


def _round_up(time: int, multiple: int) -> int:
    return time + -time % multiple


def _windows(own: Sequence[Polling], review: int) -> list[Ints]:
    """The times at which a review samples each series. `own` has the oldest series first."""
    step = sorted(polling.interval for polling in own)[len(own) // 2]
    last = review - (review - own[0].known_at) % step  # in phase with the polling
    rows = np.arange(1 - WINDOW_ROWS, 1)
    windows = [last + step * (rows - ago * WINDOW_ROWS) for ago in WINDOWS_AGO]
    return [times for times in windows if times[-1] >= own[0].known_at]


def _sample(keys: Sequence[str], windows: list[Ints], read: Reader) -> Floats:
    """The series' values, as (series, windows, rows). Centring keeps their precision."""
    samples = np.full((len(keys), len(windows), WINDOW_ROWS), np.nan, np.float32)
    for window, wanted in enumerate(windows):
        for index, (times, values) in enumerate(read(keys, int(wanted[0]), int(wanted[-1]))):
            if len(times):
                with np.errstate(over="ignore"):
                    samples[index, window] = np.interp(
                        wanted, times, values - np.median(values), np.nan, np.nan
                    )
    return np.where(np.isinf(samples), np.nan, samples)
