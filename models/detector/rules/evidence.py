"""One filter's state as the judge reads it: in the series' own units, and less any cycle."""

import math
import struct
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from models.arrays import Floats, Record
from models.detector import constants as K
from models.detector.filter import kalman, state
from models.detector.filter.history import measures
from models.detector.rules import struct_views
from models.detector.settings import FilterSettings

KINDS = {state.STEP: "step", state.SLOPE: "slope"}
_MEMORIES: list[float] = measures.MEMORIES.tolist()
_ROUND = np.arange(2 * state.RING_SIZE) % state.RING_SIZE
_CHANGE, _STANDING, _KEPT = map(
    struct_views.unpacker, (state.CHANGE, state.PENDING_OUTLIER, state.HISTORY["changes"].base)
)
_KEPT_TIMES = struct.Struct("<" + f"q{_KEPT.size - 8}x" * state.CHANGES_KEPT)
_WHITE, _CORRELATED, _LEVEL, _BEND = (
    x.tolist() for x in (K.WHITE_VARIANCE, K.AR_VARIANCE, K.LEVEL_VARIANCE, K.SLOPE_VARIANCE)
)
_AWAY = [  # (window in rows, place among the peaks), longest first
    (
        int(measures.WINDOWS[place] * measures.BLOCKS[scale]),
        scale * state.MEASURES_PER_SCALE + place,
    )
    for scale in (1, 0)
    for place in (state.OFFSET_LONG, state.OFFSET_SHORT)
]


def _variance(numbers: Floats) -> float:
    """As `np.var`, in a fifth of the time."""
    away = numbers - np.add.reduce(numbers) / len(numbers)
    return float(away.dot(away)) / len(numbers)


@dataclass(slots=True)
class Candidate:
    """A step or slope change whose posterior has crossed the threshold.

    For a slope, `after - before` is how far it has taken the series off its old course.
    """

    kind: str
    onset: int
    accepted: int
    probability: float
    before: float
    after: float
    before_slope: float  # a second
    after_slope: float
    rows: int  # since the onset
    noise: float
    level: float  # the present one
    trend: float = 0.0  # the old slope, if it was a steady one that can be carried forward
    new_noise: float = 0.0
    baseline: int = 0
    block: int = 0  # rows to a mean, if `coarse` found it
    is_reading: bool = False  # `after` was read, and not estimated

    @property
    def move(self) -> float:
        return self.after - self.before

    @property
    def direction(self) -> int:
        return 1 if self.after > self.before else -1

    @property
    def has_white_noise(self) -> bool:
        """Whether the filter's own best account of the series before it was white noise."""
        return not self.block and _WHITE[self.baseline] == 1


class Evidence:
    def __init__(
        self, head: Record, self_tuning: Record, history: Record, settings: FilterSettings
    ) -> None:
        h, tuned, kept = (
            struct_views.view(head),
            struct_views.view(self_tuning),
            struct_views.view(history),
        )
        self.head, self.history, self._filter, self.settings = h, kept, tuned, settings
        self.is_classic = settings.preset != "auto"
        self.now, self.value = h.now, h.value
        self.interval, self.level = h.cadence, h.level
        self.origin, self.unit = tuned.origin, tuned.unit
        self.rows, self.reading_interval = kept.rows, kept.pace or self.interval
        self.has_cycle, self.age = bool(tuned.active), tuned.age
        self.has_proven_cycle = self.has_cycle and self.age >= K.PROVEN_CYCLE_ROWS
        self.is_off_scale = bool(tuned.saturated)
        self.season = self.unit * tuned.last_season if self.has_cycle else 0.0
        self.scatter = self.unit * tuned.scatter

    def microseconds(self, intervals: float) -> float:
        """This many of the filter's intervals, in microseconds."""
        return 1e6 * self.interval * intervals

    def rows_since(self, time: int) -> int:
        """About how many readings have come, counting the one at `time`."""
        return round((self.now - time) / 1e6 / self.reading_interval) + 1

    def rate_doublings(self, seconds: float) -> float:
        """How many times the polling rate has doubled from once in this long."""
        return max(math.log2(seconds / self.interval), 0.0)

    # The filter's own candidates

    def latest_change(self) -> Candidate:
        change = _CHANGE.unpack(self.head.change)
        onset, seen, before, after, old, new, probability, noise, new_noise = change[:9]
        rows, kind, baseline = change[-3:]
        variances = self._filter.baselines.calm_var
        if variances[kalman.FLAT] < K.WHITE_NOISE_TOLERANCE * variances[baseline]:
            baseline = kalman.FLAT
        trend = old if not self.is_classic and self._has_kept_to(old, before, noise) else 0.0
        course = before + trend * (self.now - onset) * 1e-6
        if kind == state.SLOPE and not self.is_classic:  # by where the series is, not where it led
            after = before + self.level - course
            if (
                rows > 2 * K.RAMP_INTERVALS
            ):  # the baselines have by now measured it, whatever its onset
                new = self.unit * self._filter.baselines.slope[self._filter.lead]
        facts = (probability, before, after, old, new, rows, noise, course + after - before)
        return Candidate(KINDS[kind], onset, seen, *facts, trend, new_noise, baseline)

    def _has_kept_to(self, slope: float, level: float, noise: float) -> bool:
        """Whether this slope is what has brought the series here from its long-run mean."""
        memory = _MEMORIES[-1]
        gained = slope * self.reading_interval * memory * -math.expm1(-self.rows / 2 / memory)
        return abs(gained) > noise and abs((level - self.centre(-1)) / gained - 1) < K.RETURN_SHARE

    @property
    def is_refining(self) -> bool:
        return bool(self.head.change.age)

    def recheck_when(self, size: float, rows: int = K.MAX_HYPOTHESIS_AGE + 1) -> None:
        """Be woken when the latest change passes this size, or after this many more rows."""
        change = self.head.change
        change.wake_size, change.wake_age = size, change.age + rows

    def pop_held_outlier(self) -> Candidate:
        """The outlier that has stood, as a step: a transient would have ended by now."""
        onset, time, due, before, after, noise, odds, persistence = _STANDING.unpack(
            self.head.standing
        )
        self.head.standing.due = 0
        intervals = (due - time) / self.microseconds(1)
        odds /= max(persistence**intervals, 1e-100)
        facts = (odds / (1 + odds), before, after, 0.0, 0.0, max(round(intervals), 1), noise, after)
        return Candidate("step", onset, due, *facts, is_reading=True)

    def expected_wander(self, change: Candidate) -> float:
        """How far the filter expected the series to stray in a day, or in as long as it has run."""
        steps, b = min(max(K.DAY_SECONDS / self.interval, 1), self.rows), change.baseline
        stray = _WHITE[b] + _CORRELATED[b] + _LEVEL[b] * steps + _BEND[b] * steps**3 / 3
        return change.noise * math.sqrt(stray)

    def random_walk_step(self) -> float:
        """The standard deviation of its moves, if it is a random walk at every time scale; or 0.

        Most plants' moves level off with time, however much their readings look like a walk.
        """
        if _LEVEL[self._filter.lead] != 1:
            return 0.0
        squares = []
        for scale, block in enumerate(measures.BLOCKS.tolist()):
            if self.history.filled[scale] > K.SHORT_WINDOW + K.MEDIUM_WINDOW:
                means = self.entries(scale)[: -K.SHORT_WINDOW]  # the latest may hold the change
                variance = _variance(means[1:] - means[:-1])
                squares.append(variance * 3 * block / (2 * block**2 + 1))  # for one row
        is_even = all(
            a / K.WALK_SCALING_TOLERANCE < b < a * K.WALK_SCALING_TOLERANCE
            for a, b in pairwise(squares)
        )
        return math.sqrt(max(squares[:2], default=0.0)) if is_even else 0.0

    def free_cycle_move(self) -> float:
        """The mean move between readings, of a series on a cycle that keeps no clock."""
        return self.unit * self._filter.raw_move if self._filter.active == state.FREE else 0.0

    def earlier_changes(self, change: Candidate) -> list[tuple[float, float]]:
        """The levels before and after each."""
        since = self._forgotten()
        return [
            (before, after)
            for time, before, after in _KEPT.iter_unpack(self.history.changes)
            if before != after and since < time != change.accepted
        ]

    def remember_change(self, change: Candidate) -> None:
        """Keep a change, in the place of its own earlier estimate or of a smaller or old one."""
        kept = self.history.changes
        if change.accepted in (times := _KEPT_TIMES.unpack(kept)):
            place, size = times.index(change.accepted), -1.0
        else:
            since = self._forgotten()
            sizes = [abs(b - a) * (time > since) for time, a, b in _KEPT.iter_unpack(kept)]
            place = sizes.index(size := min(sizes))
        if size < abs(change.move):
            _KEPT.pack_into(kept, place * _KEPT.size, change.accepted, change.before, change.after)

    def _forgotten(self) -> float:
        """What came before a cycle was learned was only that cycle."""
        kept = max(1e6 * K.HISTORY_DAYS * K.DAY_SECONDS, self.microseconds(K.NOISE_MEMORY))
        return self.now - (
            min(kept, self.microseconds(self.age)) if self.has_proven_cycle else kept
        )

    # The record, which has any cycle left in

    @property
    def history_seconds(self) -> float:
        """The seconds that the record covers."""
        return min(self.rows, self.history.kept_for) * self.reading_interval

    def centre_before(self, change: Candidate) -> float:
        """Over so long a time that the change has hardly moved it."""
        return self.centre(
            min(bisect_left(_MEMORIES, K.SIGNIFICANT_ERRORS * change.rows), state.SCALES - 1)
        )

    def spread_before(self, change: Candidate) -> float:
        """A young record takes in a change at once, so look at the readings before it."""
        if (
            change.rows < K.NEW_LEVEL_ROWS
            and K.RAMP_INTERVALS < self.rows - change.rows <= state.RING_SIZE
        ):
            earlier = self.entries(0)[: -change.rows - 1]
            return (
                min(self.spread(), math.sqrt(_variance(earlier))) if len(earlier) else self.spread()
            )
        return self.spread()

    @property
    def noise_has_dropped(self) -> bool:
        """Whether the noise has died down, for long enough that its old peaks say little."""
        if self.age <= K.NOISE_MEMORY:
            return False
        peaks = self.history.peaks
        fine, coarse = peaks[state.ROUGHNESS], peaks[state.MEASURES_PER_SCALE + state.ROUGHNESS]
        now = max(fine.size, coarse.size * K.BLOCK_FACTOR / 2)
        return bool(coarse.size and now * K.STALE_RATIO < fine.sizes[1])

    def centre(self, scale: int = 0) -> float:
        return self.origin + self.unit * self.history.centre[scale]

    @property
    def oversampling(self) -> float:
        """Readings in the usual polling interval, and at least 1."""
        return max(K.REFERENCE_INTERVAL / self.reading_interval, 1.0)

    def spread(self, scale: int | None = None) -> float:
        scale = self.history.usual_scale if scale is None else scale
        return self.unit * self.history.spread[scale]

    @property
    def observed_range(self) -> list[float]:
        """The lowest and the highest that the series has been, spikes apart."""
        return [self.origin + self.unit * x for x in (self.history.low, self.history.high)]

    def entries(self, scale: int, count: int = state.RING_SIZE) -> Floats:
        """The latest of a scale's entries, oldest first."""
        filled = self.history.filled[scale]
        places = _ROUND[
            (end := filled % state.RING_SIZE + state.RING_SIZE)
            - min(filled, count, state.RING_SIZE) : end
        ]
        return self.origin + self.unit * np.frombuffer(self.history.rings[scale]).take(places)

    def latest_range(self, count: int = state.RING_SIZE) -> list[float]:
        """The least and the greatest of `entries(0, count)`, if there are any."""
        filled, ring = self.history.filled[0], self.history.rings[0]
        start = (end := filled % state.RING_SIZE) - min(filled, count, state.RING_SIZE)
        own = ring[start:end] if start >= 0 else ring[start:] + ring[:end]
        return [self.origin + self.unit * x for x in (min(own), max(own))] if own else []

    def peak_sizes(self, index: int) -> list[float]:
        """A measure's peaks, largest first, in the filter's units or in seconds."""
        return self.history.peaks[index].sizes[:]

    def largest_moves(self, rows: int) -> list[float]:
        """The furthest that the series has gone either way, for about this long; largest first."""
        up = next(place for window, place in _AWAY if window <= max(rows, K.SHORT_WINDOW))
        sizes = sorted(self.peak_sizes(up) + self.peak_sizes(up + 1), reverse=True)
        return [self.unit * size for size in sizes]
