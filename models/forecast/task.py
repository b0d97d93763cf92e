"""What every forecaster takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from models.arrays import Floats, Ints
from models.detector.settings import FilterSettings
from models.errors import Unsuitable

MAX_SEARCH_STEPS = 2000
PATHS = 2000  # simulated futures


@dataclass(frozen=True)
class Task:
    y: Floats  # evenly spaced; NaN is missing
    horizon: int
    level: float = 0.9
    times: Ints | None = None  # of `y` and then of the forecast, in microseconds
    settings: FilterSettings = field(default_factory=FilterSettings)
    means_only: bool = False  # only the means matter, as in a backtest
    floor: float | None = None
    ceiling: float | None = None
    until: float | None = None  # a value, whose time of arrival is wanted
    recent: int | None = None  # if given, steps before the newest this many only shape the cycles

    @property
    def count(self) -> int:
        return int(np.isfinite(self.y).sum())

    def newest(self, count: int | None) -> "Task":
        """With at most that many steps, beginning at a known one."""
        start = max(len(self.y) - (count or len(self.y)), 0)
        start += int(np.isfinite(self.y[start:]).argmax()) if start else 0
        times = None if self.times is None else self.times[start:]
        return replace(self, y=self.y[start:], times=times)

    def require(self, minimum: int, purpose: str) -> None:
        if self.count < minimum:
            raise Unsuitable(
                f"the series is too short: {purpose} needs {minimum} values, and it has {self.count}"
            )

    def require_searchable(self) -> None:
        """The equation search's needs, checked before its job is accepted."""
        self.require(30, "the equation search")
        if len(self.y) > MAX_SEARCH_STEPS:
            raise Unsuitable(
                f"the equation search takes at most {MAX_SEARCH_STEPS:,} steps; lower `history`"
            )
        if np.nanmin(self.y) == np.nanmax(self.y):
            raise Unsuitable("the series is constant, so there is no equation to find")


class FirstPassage(NamedTuple):
    """When a value is first reached, in steps ahead. None is beyond the horizon."""

    step: int | None  # the median
    earliest: int | None
    latest: int | None
    probability: float  # of reaching it within the horizon


@dataclass
class Forecast:
    mean: Floats
    lower: Floats
    upper: Floats
    model: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    paths: Floats | None = None  # whole futures, (paths, horizon); always there for `until`
    reaches: FirstPassage | None = None

    def transformed(self, transform: Callable[[Floats], Floats]) -> "Forecast":
        """With a change that keeps order, along the last axis, made to every value."""
        mean, lower, upper = map(transform, (self.mean, self.lower, self.upper))
        paths = None if self.paths is None else transform(self.paths)
        return replace(self, mean=mean, lower=lower, upper=upper, paths=paths)

    def rescaled(self, centre: float, scale: float) -> "Forecast":
        """From standardised units back to the series' own."""
        return self.transformed(lambda values: centre + scale * values)


def to_json_value(value: Any) -> Any:
    """`value` as JSON can hold it: Python's own types, and null for what is not finite."""
    if isinstance(value, dict):
        return {key: to_json_value(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_json_value(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
