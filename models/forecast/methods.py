"""Runs a forecast method by name, with the steps that all methods share.

Before the method runs, outliers are removed and constant series are handled. Afterwards, the result
is checked to be finite and is clipped to the series' bounds.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from models.errors import Unsuitable
from models.forecast import bounds
from models.forecast.forecasters import ar_mixture, bass, dlm, particle
from models.forecast.forecasters.auto import ensemble
from models.forecast.forecasters.regression import regression
from models.forecast.options import Options, OutlierOptions
from models.forecast.preprocessing import outliers
from models.forecast.task import Forecast, Task, to_json_value

FORECASTERS: dict[str, Callable[[Task, Any], Forecast]] = {
    "regression": regression.forecast,
    "bass": bass.forecast,
    "ar-mixture": ar_mixture.forecast,
    "particle": particle.forecast,
    "dlm": dlm.forecast,
    "auto": ensemble.forecast,
}


def forecast(method: str, task: Task, options: Options) -> Forecast:
    """Run the method of that name. Raise `Unsuitable` if the data or the options do not suit it."""
    task.require(3, "a forecast")
    # A regressor may explain a spike, and heavy-tailed noise is chosen in order to model spikes.
    models_spikes = (
        getattr(options, "regressors", None) or getattr(options, "noise", "gaussian") != "gaussian"
    )
    removes_outliers = isinstance(options, OutlierOptions) and not (
        options.keep_wild or models_spikes
    )
    if not removes_outliers or not len(positions := outliers.find(task.y)):
        return run_with_bounds(task, lambda: _forecast(method, task, options))
    y = task.y.copy()
    y[positions] = np.nan
    cleaned = replace(task, y=y)
    result = run_with_bounds(cleaned, lambda: _forecast(method, cleaned, options))
    warning = (
        f"{len(positions)} value(s) far outside the series' range were left out (the latest is "
        f"{task.y[positions[-1]]:g}); set keep_wild=true to keep them"
    )
    return replace(result, warnings=[warning, *result.warnings])


def _forecast(method: str, task: Task, options: Options) -> Forecast:
    known = np.flatnonzero(np.isfinite(task.y))
    if np.ptp(task.y[known]) == 0 and method not in ("bass", "regression"):
        flat = np.full(task.horizon, task.y[known[0]])
        warning = "the series is constant, so its noise is unknown and the interval has no width"
        return Forecast(flat, flat, flat, {"constant": float(flat[0])}, [warning], flat[None])
    # Missing steps at the end are forecast too, and then dropped from the result. Regression is
    # the exception, because its rows must stay aligned with those of the regressors.
    trailing_gap = 0 if method == "regression" else len(task.y) - 1 - int(known[-1])
    if trailing_gap > max(len(known), 100):
        raise Unsuitable(f"the last {trailing_gap} values are missing")
    task = replace(
        task, y=task.y[: len(task.y) - trailing_gap], horizon=task.horizon + trailing_gap
    )
    return FORECASTERS[method](task, options).transformed(lambda values: values[..., trailing_gap:])


def run_with_bounds(task: Task, compute: Callable[[], Forecast]) -> Forecast:
    """Run `compute` with `run_checked`, then apply the task's floor, ceiling and `until`."""
    return bounds.apply(task, run_checked(compute))


def run_checked(compute: Callable[[], Forecast]) -> Forecast:
    """Run `compute`, turn numerical failures into `Unsuitable`, and make `model` JSON-safe."""
    overflow = Unsuitable(
        "the model's numbers overflow on this data; try a shorter horizon or another method"
    )
    try:
        with np.errstate(all="ignore"):
            result = compute()
    except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
        raise overflow from None
    if not np.isfinite([result.mean, result.lower, result.upper]).all():
        raise overflow
    # The mean of a skewed forecast can lie outside a narrow interval. Users expect it inside.
    lower, upper = np.minimum(result.lower, result.mean), np.maximum(result.upper, result.mean)
    return replace(result, lower=lower, upper=upper, model=to_json_value(result.model))
