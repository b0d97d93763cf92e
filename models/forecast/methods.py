"""The one interface to every forecaster: checks before, and a finite, ordered answer after."""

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
    task.require(3, "a forecast")
    # A regressor may explain a spike, and heavy-tailed noise is there to model one.
    may_explain = (
        getattr(options, "regressors", None) or getattr(options, "noise", "gaussian") != "gaussian"
    )
    is_screened = isinstance(options, OutlierOptions) and not (options.keep_wild or may_explain)
    if not is_screened or not len(places := outliers.find(task.y)):
        return run_with_bounds(task, lambda: _forecast(method, task, options))
    y = task.y.copy()
    y[places] = np.nan
    screened = replace(task, y=y)
    result = run_with_bounds(screened, lambda: _forecast(method, screened, options))
    warning = (
        f"{len(places)} value(s) far outside the series' range were left out, the latest being "
        f"{task.y[places[-1]]:g}; keep_wild=true fits them"
    )
    return replace(result, warnings=[warning, *result.warnings])


def _forecast(method: str, task: Task, options: Options) -> Forecast:
    known = np.flatnonzero(np.isfinite(task.y))
    if np.ptp(task.y[known]) == 0 and method not in ("bass", "regression"):
        flat = np.full(task.horizon, task.y[known[0]])
        warning = "the series is constant, so its noise is unknown and the interval has no width"
        return Forecast(flat, flat, flat, {"constant": float(flat[0])}, [warning], flat[None])
    # Steps missing from the end are forecast too, and dropped. Regression's rows must stay put.
    unseen = 0 if method == "regression" else len(task.y) - 1 - int(known[-1])
    if unseen > max(len(known), 100):
        raise Unsuitable(f"the last {unseen} values are missing")
    task = replace(task, y=task.y[: len(task.y) - unseen], horizon=task.horizon + unseen)
    return FORECASTERS[method](task, options).transformed(lambda values: values[..., unseen:])


def run_with_bounds(task: Task, compute: Callable[[], Forecast]) -> Forecast:
    """Checked, within the series' bounds, and with its answer to `until`."""
    return bounds.apply(task, run_checked(compute))


def run_checked(compute: Callable[[], Forecast]) -> Forecast:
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
    # A skewed forecast's mean can lie outside a narrow interval; a reader expects it inside.
    lower, upper = np.minimum(result.lower, result.mean), np.maximum(result.upper, result.mean)
    return replace(result, lower=lower, upper=upper, model=to_json_value(result.model))
