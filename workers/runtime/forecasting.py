"""Forecasts as plain data in and out, for the processes and jobs that run them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from models.detector.settings import FilterSettings
from models.forecast.options import Limits, MultiStateOptions, Options, SearchOptions
from models.forecast.task import Forecast, Task
from store.clock import rfc3339

Json = dict[str, Any]


@dataclass
class ForecastInput:
    """What to forecast. It survives JSON, so that a job can be stored."""

    y: list[float | None]
    horizon: int
    level: float
    times: list[int] | None = None
    timezone: str = "UTC"
    notes: list[str] = field(default_factory=list)
    floor: float | None = None
    ceiling: float | None = None
    until: float | None = None
    recent: int | None = None

    def set_limits(self, limits: Limits) -> None:
        self.floor, self.ceiling, self.until = limits.floor, limits.ceiling, limits.until

    def time_at(self, step: int | None) -> str | None:
        """Of that many steps after the last observation's."""
        if self.times is None or step is None:
            return None
        return rfc3339(self.times[len(self.y) - 1 + step])

    def to_task(self) -> Task:
        times = None if self.times is None else np.array(self.times)
        return Task(
            np.array(self.y, float),
            self.horizon,
            self.level,
            times,
            FilterSettings(timezone=self.timezone),
            floor=self.floor,
            ceiling=self.ceiling,
            until=self.until,
            recent=self.recent,
        )

    def to_response(self, method: str, result: Forecast) -> Json:
        rows = zip(result.mean.tolist(), result.lower.tolist(), result.upper.tolist(), strict=True)
        answer = {
            "method": method,
            "level": self.level,
            "forecast": [
                {
                    "step": step,
                    "time": self.time_at(step),
                    "mean": mean,
                    "lower": low,
                    "upper": high,
                }
                for step, (mean, low, high) in enumerate(rows, 1)
            ],
            "model": result.model,
            "warnings": self.notes + result.warnings,
        }
        if reach := result.reaches:
            answer["reaches"] = {
                "value": self.until,
                **reach._asdict(),
                "time": self.time_at(reach.step),
                "earliest_time": self.time_at(reach.earliest),
                "latest_time": self.time_at(reach.latest),
            }
        return answer


# The imports below bring in scipy and numba, which only the child processes need.


def forecast(method: str, data: ForecastInput, options: Options) -> Json:
    from models.forecast import methods

    return data.to_response(method, methods.forecast(method, data.to_task(), options))


def search(data: ForecastInput, options: SearchOptions, progress: Callable[[float], None]) -> Json:
    from models.forecast import methods
    from models.forecast.forecasters.equation_search import model_selection

    task = data.to_task()
    result = methods.run_with_bounds(
        task, lambda: model_selection.forecast(task, options, progress)
    )
    return data.to_response("equation-search", result)


def from_analogues(data: ForecastInput, others: dict[str, list[float | None]], degree: int) -> Json:
    from models.forecast import methods
    from models.forecast.forecasters import analogues

    demands = {name: np.array(values, float) for name, values in others.items()}
    task = data.to_task()
    result = methods.run_with_bounds(task, lambda: analogues.forecast(task, demands, degree))
    return data.to_response("analogues", result)


def multi_state(
    data: ForecastInput, columns: dict[str, list[float | None]], options: MultiStateOptions
) -> Json:
    """`order` gives the times and the horizon."""
    from models.forecast.forecasters.multi_state import run

    with np.errstate(all="ignore"):
        found = run(list(columns), np.array(list(columns.values()), float).T, data.horizon, options)
    for row in found["forecast"]:
        row["time"] = data.time_at(row["step"])
    for row in found["filtered"] + found["changes"]:
        row["time"] = data.time_at(row["period"] - len(data.y))
    return {"method": "multi-state", **found, "warnings": data.notes}


def quantify(kind: str, *arguments: Any) -> Json:
    from models.forecast.forecasters import quantification

    with np.errstate(all="ignore"):
        return {"first": quantification.type_one, "second": quantification.type_two}[kind](
            *arguments
        )  # type: ignore[operator]
