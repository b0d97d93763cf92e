"""Giving cycles to a forecaster that has none: they are taken out first, and put back after."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from models.forecast.preprocessing import seasonal_profiles, seasonality
from models.forecast.preprocessing.seasonal_profiles import Cycle
from models.forecast.task import Forecast, Task

MIN_HORIZON_SHARE = 1 / 12  # of a cycle: a shorter horizon hardly feels it


def forecast_adjusted(
    task: Task, cycles: Sequence[Cycle], method: Callable[[Task], Forecast]
) -> Forecast:
    if not cycles:
        return report_cycles(task, cycles, method(task.newest(task.recent)))
    n, size = len(task.y), float(np.nanmax(np.abs(task.y)))
    effects = size * seasonal_profiles.seasonal_effects(task.y / size, cycles)
    result = method(replace(task, y=task.y - effects[:n]).newest(task.recent))
    model: dict[str, Any] = result.model | {"season": cycles[0].period}
    if parts := model.get("components"):
        model["components"] = parts | {"cycle": effects[n - len(parts["trend"]) : n]}
    result = replace(result, model=model).transformed(lambda values: values + effects[n:])
    return report_cycles(task, cycles, result)


def report_cycles(task: Task, cycles: Sequence[Cycle], result: Forecast) -> Forecast:
    """With its cycles in the model, and a warning for one that the record is too short to show."""
    named = [{"name": cycle.name, "period": cycle.period} for cycle in cycles]
    warnings = list(result.warnings)
    name = "week" if any(cycle.name == "day" for cycle in cycles) else "day"
    period = (
        0.0
        if task.times is None
        else seasonality.CALENDAR_CYCLES[name] / seasonality.median_step(task.times)
    )
    if (
        task.count < seasonal_profiles.MIN_CYCLES * period
        and 2 <= period <= task.horizon / MIN_HORIZON_SHARE
    ):
        warnings.append(
            f"the history is too short to show a cycle over the {name}, which needs a {name} and "
            "a half; if there is one, the forecast lacks it"
        )
    return replace(result, model=result.model | {"cycles": named}, warnings=warnings)
