"""Forecasts as plain data in and out, for the processes and jobs that run them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from models.filter.settings import FilterSettings
from models.forecast.options import Options, SearchOptions
from models.forecast.task import Forecast, Task
from store.clock import rfc3339

Json = dict[str, Any]


@dataclass
class Order:
    """What to forecast. It survives JSON, so that a job can be stored."""

    y: list[float | None]
    horizon: int
    level: float
    times: list[int] | None = None
    timezone: str = "UTC"
    notes: list[str] = field(default_factory=list)

    def task(self) -> Task:
        times = None if self.times is None else np.array(self.times)
        return Task(
            np.array(self.y, float),
            self.horizon,
            self.level,
            times,
            FilterSettings(timezone=self.timezone),
        )

    def answer(self, method: str, result: Forecast) -> Json:
        times = (
            [None] * self.horizon if self.times is None else map(rfc3339, self.times[len(self.y) :])
        )
        rows = zip(
            times, result.mean.tolist(), result.lower.tolist(), result.upper.tolist(), strict=True
        )
        return {
            "method": method,
            "level": self.level,
            "forecast": [
                {"step": step, "time": time, "mean": mean, "lower": lower, "upper": upper}
                for step, (time, mean, lower, upper) in enumerate(rows, 1)
            ],
            "model": result.model,
            "warnings": self.notes + result.warnings,
        }


# The imports below bring in scipy and numba, which only the child processes need.


def forecast(method: str, order: Order, options: Options) -> Json:
    from models.forecast import methods

    return order.answer(method, methods.forecast(method, order.task(), options))


def search(order: Order, options: SearchOptions, progress: Callable[[float], None]) -> Json:
    from models.forecast import equation_search, methods

    result = methods.checked(lambda: equation_search.search(order.task(), options, progress)[2])
    return order.answer("equation-search", result)


def from_analogues(order: Order, others: dict[str, list[float | None]], degree: int) -> Json:
    from models.forecast import analogues, methods

    demands = {name: np.array(values, float) for name, values in others.items()}
    return order.answer(
        "analogues", methods.checked(lambda: analogues.forecast(order.task(), demands, degree))
    )


def quantify(kind: str, *arguments: Any) -> Json:
    from models.forecast import quantification

    with np.errstate(all="ignore"):
        return {"first": quantification.first, "second": quantification.second}[kind](*arguments)  # type: ignore[operator]
