"""The functions that child processes call to run a forecast. Inputs and results are plain data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from models.detector.settings import FilterSettings
from models.forecast.options import Limits, MultiStateOptions, Options, SearchOptions
from models.forecast.task import Forecast, Task
from store.clock import rfc3339

Json = dict[str, Any]
Columns = dict[str, list[float | None]]  # the values of several series, by name


@dataclass
class ForecastInput:
    """A series and what to forecast about it. `Task` explains most of the fields.

    Search jobs store this record as JSON, so its field names are a stored format.
    """

    y: list[float | None]
    horizon: int
    level: float
    times: list[int] | None = None
    timezone: str = "UTC"
    notes: list[str] = field(default_factory=list)  # warnings from preparing the input
    floor: float | None = None
    ceiling: float | None = None
    until: float | None = None
    recent: int | None = None

    def set_limits(self, limits: Limits) -> None:
        self.floor, self.ceiling, self.until = limits.floor, limits.ceiling, limits.until

    def time_at(self, step: int | None) -> str | None:
        """The RFC 3339 time that lies `step` steps after the last observation, if it is known."""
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
        """Format a result as the API's `ForecastResponse`."""
        rows = zip(result.mean.tolist(), result.lower.tolist(), result.upper.tolist(), strict=True)
        response = {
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
        if passage := result.reaches:
            response["reaches"] = {
                "value": self.until,
                **passage._asdict(),
                "time": self.time_at(passage.step),
                "earliest_time": self.time_at(passage.earliest),
                "latest_time": self.time_at(passage.latest),
            }
        return response


# The functions below import the forecasters when they are called. Those imports load scipy and
# numba, which only the child processes need.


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


def from_analogues(data: ForecastInput, others: Columns, degree: int) -> Json:
    from models.forecast import methods
    from models.forecast.forecasters import analogues

    demands = {name: np.array(values, float) for name, values in others.items()}
    task = data.to_task()
    result = methods.run_with_bounds(task, lambda: analogues.forecast(task, demands, degree))
    return data.to_response("analogues", result)


def multi_state(data: ForecastInput, columns: Columns, options: MultiStateOptions) -> Json:
    """Run the multi-state filter on `columns`. `data` supplies the times and the horizon."""
    from models.forecast.forecasters.multi_state import run

    with np.errstate(all="ignore"):
        result = run(
            list(columns), np.array(list(columns.values()), float).T, data.horizon, options
        )
    for row in result["forecast"]:
        row["time"] = data.time_at(row["step"])
    for row in result["filtered"] + result["changes"]:
        row["time"] = data.time_at(row["period"] - len(data.y))
    return {"method": "multi-state", **result, "warnings": data.notes}


def quantify(kind: str, *arguments: Any) -> Json:
    """Run Hayashi's quantification. `kind` is "first" for type I or "second" for type II."""
    from models.forecast.forecasters import quantification

    functions: dict[str, Callable[..., Json]] = {
        "first": quantification.type_one,
        "second": quantification.type_two,
    }
    with np.errstate(all="ignore"):
        return functions[kind](*arguments)
