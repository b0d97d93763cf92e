"""High and low limits: when a series passes one, when it is back, and when a drift will reach one.

One reading beyond a limit is an alert. It ends only when the series is surely inside again, so
noise about the limit is one alert and not many.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Ints, Records
from models.detector import constants as K
from models.detector.findings import Change, Ending, Findings
from models.detector.settings import FilterSettings

MAX_FORECAST_SECONDS = 10 * 365 * K.DAY_SECONDS


class Limits(NamedTuple):
    high: float | None = None
    low: float | None = None
    deadband: float | None = None  # without it, the series' noise decides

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
    """A series that has passed a limit, and has not come back."""

    side: int
    detected: int
    runs: list[int] = field(default_factory=lambda: [0] * len(K.LIMIT_RETURN_RUNS))

    def has_returned(self, inside: float, noise: float, deadband: float | None) -> bool:
        """Take one more reading, which is this far inside the limit."""
        if deadband is not None:
            return inside >= deadband
        self.runs = [
            run + 1 if inside >= 0 and inside >= deviations * noise else 0
            for run, (_, deviations) in zip(self.runs, K.LIMIT_RETURN_RUNS, strict=False)
        ]
        return any(
            run >= rows for run, (rows, _) in zip(self.runs, K.LIMIT_RETURN_RUNS, strict=False)
        )


def limited_values(values: Floats, views: Records, settings: FilterSettings) -> Floats:
    """What a limit applies to: for a counter, the filter's rate. NaN where there is no reading."""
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
    """Take a series' next readings; add the crossings and returns to `findings`."""
    low, high = limits.allowed_range
    sides = (values > high).astype(int) - (values < low)
    outside, row = np.flatnonzero(sides), 0
    while row < len(values):
        if violation is None:
            if (place := int(outside.searchsorted(row))) == len(outside):
                break
            row = int(outside[place])
            violation = LimitViolation(int(sides[row]), int(times[row]))
            levels = (high if violation.side > 0 else low, float(values[row]))
            facts = (violation.detected, violation.detected, 1.0, *levels, interval, True, None)
            findings.add(Change(slot, "limit", *facts, side=violation.side))
        elif (value := float(values[row])) == value:
            inside = high - value if violation.side > 0 else value - low
            is_gone = inside == np.inf or sides[row] == -violation.side
            if is_gone or violation.has_returned(inside, float(noises[row]), limits.deadband):
                findings.endings.append(Ending(slot, violation.detected, "returned"))
                violation = None
                continue  # this very reading may be beyond the other limit
        row += 1
    return violation


def relevant_limit(change: Change, limits: Limits) -> tuple[float | None, int | None]:
    """The limit that an alert has passed; or the one that a drift is heading for, and when."""
    if change.kind == "limit":
        return change.before, None
    limit = limits.on_side(1 if change.after > 0 else -1)
    if change.kind != "slope" or limit is None or change.level is None or not change.after:
        return None, None
    seconds = (limit - change.level) / change.after * change.interval
    if not 0 < seconds < MAX_FORECAST_SECONDS:
        return None, None
    grain = 60_000_000 if seconds > 3600 else 1_000_000
    return limit, round((change.as_of + seconds * 1e6) / grain) * grain
