"""High and low limits: when a series crosses one, when it returns, and when a slope will reach one.

One reading beyond a limit raises an alert. The alert ends only when the series is clearly inside
the limit again, so noise around a limit gives one alert and not many.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Ints, Records
from models.detector import constants
from models.detector.findings import Change, Findings
from models.detector.settings import FilterSettings

MAX_FORECAST_SECONDS = 10 * 365 * constants.DAY_SECONDS
_EVERY_VALUE, _NO_VALUE = (-np.inf, np.inf), (np.inf, -np.inf)


class Limits(NamedTuple):
    high: float | None = None
    low: float | None = None
    # How far inside a limit the series must be for the alert to end. If None, its noise decides.
    deadband: float | None = None

    @property
    def are_set(self) -> bool:
        return self.high is not None or self.low is not None

    @property
    def allowed_range(self) -> tuple[float, float]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    def on_side(self, side: int) -> float | None:
        return self.high if side > 0 else self.low


@dataclass
class LimitViolation:
    """The state of a series that has crossed a limit and has not returned.

    The worker stores it as JSON, so the names of the fields must not change.
    """

    side: int  # 1 for the high limit, -1 for the low limit
    detected: int
    # For each entry of LIMIT_RETURN_RUNS, how many readings in a row have been far enough inside.
    runs: list[int] = field(default_factory=lambda: [0] * len(constants.LIMIT_RETURN_RUNS))

    def has_returned(self, inside: float, noise: float, deadband: float | None) -> bool:
        """Count one more reading, which is the distance `inside` from the limit."""
        if deadband is not None:
            return inside >= deadband
        conditions = constants.LIMIT_RETURN_RUNS
        self.runs = [
            run + 1 if inside >= 0 and inside >= deviations * noise else 0
            for run, (_, deviations) in zip(self.runs, conditions, strict=False)
        ]
        return any(run >= rows for run, (rows, _) in zip(self.runs, conditions, strict=False))


class LimitMonitor:
    """Checks the limits of many series, which are known by their slots in the `Detector`."""

    def __init__(self) -> None:
        self.violations: dict[int, LimitViolation] = {}
        self.unsaved: set[int] = set()  # slots whose violation has changed; whoever saves clears it
        self._limits: dict[int, Limits] = {}  # of the slots that have any
        self._filter_settings: dict[int, FilterSettings] = {}
        # By slot, the range of values that certainly cross no limit. One vectorised comparison
        # with it leaves only a few series for the slow loop in `check_series`.
        self._safe_ranges = np.zeros((0, 2))

    def configure(self, slot: int, limits: Limits, settings: FilterSettings) -> None:
        if slot >= len(self._safe_ranges):
            more = np.tile(_EVERY_VALUE, (slot + 16, 1))
            self._safe_ranges = np.concatenate([self._safe_ranges, more])
        self._filter_settings[slot] = settings
        if limits.are_set:
            self._limits[slot] = limits
            is_derived = settings.counter or settings.wraps  # see `limited_values`
            self._safe_ranges[slot] = _NO_VALUE if is_derived else limits.allowed_range
        elif self._limits.pop(slot, None):
            self._safe_ranges[slot] = _EVERY_VALUE

    def forget(self, slot: int) -> None:
        """Drop a series' violation without reporting its end."""
        if self.violations.pop(slot, None):
            self.unsaved.add(slot)

    def check(
        self, slots: Ints, times: Ints, values: Floats, views: Records, intervals: Floats
    ) -> Findings:
        """Check observations that are sorted by slot, and return the crossings and returns.

        `views` are the filter's estimates for the observations. `intervals` is indexed by slot.
        """
        findings = Findings()
        if not (self._limits or self.violations):
            return findings
        low, high = self._safe_ranges[slots].T
        outside = slots[(values < low) | (values > high)]
        for slot in sorted(self.violations.keys() | set(outside.tolist())):
            rows = slice(*np.searchsorted(slots, [slot, slot + 1]))
            if rows.start == rows.stop:
                continue
            limits, settings = self._limits.get(slot, Limits()), self._filter_settings[slot]
            violation = self.violations.pop(slot, None)
            before = violation and replace(violation)  # a copy, because the check alters it
            readings = limited_values(values[rows], views[rows], settings)
            noises, interval = views["band"][rows], float(intervals[slot])
            violation = check_series(
                slot, limits, violation, times[rows], readings, noises, interval, findings
            )
            if violation:
                self.violations[slot] = violation
            if violation != before:
                self.unsaved.add(slot)
        return findings


def limited_values(values: Floats, views: Records, settings: FilterSettings) -> Floats:
    """The values that the limits apply to, or NaN where there is no reading.

    For a counter this is the rate that the filter estimates. An angle is wrapped into its range.
    """
    if settings.counter:
        return views["level"]
    readings = values % settings.wraps if settings.wraps else values
    return np.where(np.isnan(views["level"]), np.nan, readings)


def check_series(
    slot: int,
    limits: Limits,
    violation: LimitViolation | None,
    times: Ints,
    values: Floats,
    noises: Floats,
    interval: float,
    findings: Findings,
) -> LimitViolation | None:
    """Check one series' next readings, and add its crossings and returns to `findings`.

    Takes the violation that was in progress before the readings, and returns the one after them.
    """
    low, high = limits.allowed_range
    sides = (values > high).astype(int) - (values < low)
    rows_outside, row = np.flatnonzero(sides), 0
    while row < len(values):
        if violation is None:
            if (index := int(rows_outside.searchsorted(row))) == len(rows_outside):
                break
            row = int(rows_outside[index])
            violation = LimitViolation(int(sides[row]), int(times[row]))
            limit = high if violation.side > 0 else low
            findings.add(_crossing(slot, violation, limit, float(values[row]), interval))
        elif (value := float(values[row])) == value:  # not NaN
            inside = high - value if violation.side > 0 else value - low
            is_over = inside == np.inf or sides[row] == -violation.side  # inf: the limit is removed
            if is_over or violation.has_returned(inside, float(noises[row]), limits.deadband):
                findings.end(slot, violation.detected, "returned", int(times[row]))
                violation = None
                continue  # the same reading may be beyond the other limit
        row += 1
    return violation


def _crossing(
    slot: int, violation: LimitViolation, limit: float, value: float, interval: float
) -> Change:
    return Change(
        slot,
        "limit",
        onset=violation.detected,
        detected=violation.detected,
        probability=1.0,
        before=limit,
        after=value,
        interval=interval,
        is_new=True,
        undoes=None,
        side=violation.side,
    )


def relevant_limit(change: Change, limits: Limits) -> tuple[float | None, int | None]:
    """The limit that a change concerns, and when the series will reach it.

    For a limit alert, this is the limit that was crossed, with no time. For a slope, it is the
    limit that the series is heading for. Other changes have neither.
    """
    if change.kind == "limit":
        return change.before, None
    limit = limits.on_side(1 if change.after > 0 else -1)
    if change.kind != "slope" or limit is None or change.level is None or not change.after:
        return None, None
    seconds = (limit - change.level) / change.after * change.interval
    if not 0 < seconds < MAX_FORECAST_SECONDS:
        return None, None
    rounding = 60_000_000 if seconds > 3600 else 1_000_000  # to a minute, or to a second
    return limit, round((change.as_of + seconds * 1e6) / rounding) * rounding
