"""`Task` and `Forecast`: the input and the output of every forecaster."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from models.arrays import Floats, Ints
from models.detector.settings import FilterSettings
from models.errors import Unsuitable

MAX_SEARCH_STEPS = 2000
PATHS = 2000  # the number of simulated future paths


@dataclass(frozen=True)
class Task:
    """A series, and what to forecast about it."""

    y: Floats  # evenly spaced values; NaN means missing
    horizon: int  # the number of steps to forecast
    level: float = 0.9  # the coverage of the prediction interval
    times: Ints | None = None  # microseconds, for each step of `y` and then of the forecast
    settings: FilterSettings = field(default_factory=FilterSettings)
    means_only: bool = False  # the forecaster may skip the intervals; backtests set this
    floor: float | None = None
    ceiling: float | None = None
    until: float | None = None  # estimate when the series reaches this value
    recent: int | None = None  # fit only this many newest steps; older ones only estimate cycles

    @property
    def count(self) -> int:
        """The number of values that are not missing."""
        return int(np.isfinite(self.y).sum())

    def newest(self, count: int | None) -> "Task":
        """A copy with at most the newest `count` steps. A shortened copy never starts in a gap."""
        start = max(len(self.y) - (count or len(self.y)), 0)
        start += int(np.isfinite(self.y[start:]).argmax()) if start else 0
        times = None if self.times is None else self.times[start:]
        return replace(self, y=self.y[start:], times=times)

    def require(self, minimum: int, purpose: str) -> None:
        """Raise `Unsuitable` unless there are the `minimum` values that `purpose` needs."""
        if self.count < minimum:
            raise Unsuitable(
                f"the series is too short: {purpose} needs {minimum} values, "
                f"and it has {self.count}"
            )

    def require_searchable(self) -> None:
        """Check what the equation search needs. The API does this before it accepts a job."""
        self.require(30, "the equation search")
        if len(self.y) > MAX_SEARCH_STEPS:
            raise Unsuitable(
                f"the equation search takes at most {MAX_SEARCH_STEPS:,} steps; lower `history`"
            )
        if np.nanmin(self.y) == np.nanmax(self.y):
            raise Unsuitable("the series is constant, so there is no equation to find")


class FirstPassage(NamedTuple):
    """The number of steps until a value is first reached. None means beyond the horizon."""

    step: int | None  # the median
    earliest: int | None  # the ends of the interval
    latest: int | None
    probability: float  # that the value is reached within the horizon


@dataclass
class Forecast:
    """The point forecast and the prediction interval for each step ahead."""

    mean: Floats
    lower: Floats
    upper: Floats
    model: dict[str, Any]  # a description of the fitted model, for the user
    warnings: list[str] = field(default_factory=list)
    paths: Floats | None = None  # simulated, (paths, horizon); required if the task has `until`
    reaches: FirstPassage | None = None

    def transformed(self, transform: Callable[[Floats], Floats]) -> "Forecast":
        """Apply `transform` to every array. It must be monotonic, and work on the last axis."""
        mean, lower, upper = map(transform, (self.mean, self.lower, self.upper))
        paths = None if self.paths is None else transform(self.paths)
        return replace(self, mean=mean, lower=lower, upper=upper, paths=paths)

    def rescaled(self, centre: float, scale: float) -> "Forecast":
        """Convert from standardised units back to the series' units."""
        return self.transformed(lambda values: centre + scale * values)


def to_json_value(value: Any) -> Any:
    """Convert NumPy types to Python's, and NaN and infinity to None, at every depth."""
    if isinstance(value, dict):
        return {key: to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_json_value(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
