"""Seasonal adjustment, for forecasters that do not model cycles themselves."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from models.forecast.preprocessing import seasonal_profiles, seasonality
from models.forecast.preprocessing.seasonal_profiles import Cycle
from models.forecast.task import Forecast, Task

MIN_HORIZON_SHARE = 1 / 12  # a cycle hardly affects a horizon shorter than this share of it


def forecast_adjusted(
    task: Task, cycles: Sequence[Cycle], method: Callable[[Task], Forecast]
) -> Forecast:
    """Subtract the cycles, forecast the rest with `method`, and add the cycles back."""
    if not cycles:
        return report_cycles(task, cycles, method(task.newest(task.recent)))
    n, scale = len(task.y), float(np.nanmax(np.abs(task.y)))
    effects = scale * seasonal_profiles.seasonal_effects(task.y / scale, cycles)
    result = method(replace(task, y=task.y - effects[:n]).newest(task.recent))
    model: dict[str, Any] = result.model | {"season": cycles[0].period}
    if components := model.get("components"):
        model["components"] = components | {"cycle": effects[n - len(components["trend"]) : n]}
    result = replace(result, model=model).transformed(lambda values: values + effects[n:])
    return report_cycles(task, cycles, result)


def report_cycles(task: Task, cycles: Sequence[Cycle], result: Forecast) -> Forecast:
    """List the cycles in the model. Warn if the history is too short to show a daily cycle or, when
    there is a daily one, a weekly cycle."""
    named = [{"name": cycle.name, "period": cycle.period} for cycle in cycles]
    warnings = list(result.warnings)
    name = "week" if any(cycle.name == "day" for cycle in cycles) else "day"
    period = 0.0
    if task.times is not None:
        period = seasonality.CALENDAR_CYCLES[name] / seasonality.median_step(task.times)
    is_too_short = task.count < seasonal_profiles.MIN_CYCLES * period
    if is_too_short and 2 <= period <= task.horizon / MIN_HORIZON_SHARE:
        warnings.append(
            f"the history is too short to show a cycle over the {name} (that needs a {name} and "
            "a half); if the series has one, the forecast does not include it"
        )
    return replace(result, model=result.model | {"cycles": named}, warnings=warnings)
