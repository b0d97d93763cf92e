"""The candidate methods of `auto`, and the rules that choose which of them to try on a series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.forecast.forecasters import ar_mixture, bass
from models.forecast.forecasters.auto.candidates import (
    direct_regression,
    drift,
    exponential_smoothing,
    holt_winters,
    intermittent,
    naive,
    nearest_neighbours,
    seasonal_ar,
)
from models.forecast.forecasters.auto.training_data import PreparedSeries, TrainingWindow
from models.forecast.options import ArMixtureOptions, BassOptions
from models.forecast.task import Forecast, Task

WEAK_CYCLE_FACTOR = 0.3  # scales the priors of seasonal candidates if no cycle was detected
# A plant measurement with a daily cycle seldom has a trend, so these priors are scaled down.
TREND_CANDIDATES = ("drift", "theta", "damped")
DAILY_TREND_FACTOR = 0.3
MIN_LONG_SERIES = 60  # values needed to try the candidates that have many parameters

Method = Callable[[TrainingWindow], Floats]


class Candidate(NamedTuple):
    """A forecast method in the ensemble. Its name appears in the API's response."""

    name: str
    prior: float  # its weight before the backtest
    method: Method
    description: str = ""
    min_long_cycles: float = 0.0  # with two cycles: the history it needs to model the longer one
    # If this candidate wins, this function gives the whole forecast. It is for methods whose paths
    # have a form that the ensemble's error model cannot produce, such as counts.
    full_forecaster: Callable[[Task], Forecast] | None = None


def _on_adjusted(method: Callable[[Floats, int], Floats]) -> Method:
    """Apply `method` to the seasonally adjusted series, and add the cycles back."""
    return lambda window: window.reseasonalise(method(window.adjusted, window.horizon))


def _drift(y: Floats, horizon: int) -> Floats:
    return naive.forecast(Task(y, horizon), drift=True).mean


def _with_slope(slope: Callable[[Floats], float]) -> Method:
    return _on_adjusted(lambda y, horizon: y[-1] + slope(y) * np.arange(1, horizon + 1))


def _theta(y: Floats, horizon: int) -> Floats:
    """A smoothed level with a constant drift. The more uncertain the drift, the more it shrinks."""
    _, slopes, weights = exponential_smoothing.fit(y, exponential_smoothing.CONSTANT_DRIFT)
    slope, alpha, n = weights @ slopes, weights @ exponential_smoothing.CONSTANT_DRIFT[0], len(y)
    slope_variance = np.diff(y).var() / (1 + (1 - alpha) ** 2) * (alpha**2 / n + 12 / n**3)
    line = slope**3 / (slope**2 + 2 * slope_variance + 1e-300) * np.arange(n + horizon)
    return (
        exponential_smoothing.forecast(y - line[:n], horizon, exponential_smoothing.LEVEL)
        + line[n:]
    )


def _damped(window: TrainingWindow) -> Floats:
    y, grid = window.adjusted, exponential_smoothing.DAMPED_TREND
    if not window.series.is_log:
        return window.reseasonalise(exponential_smoothing.forecast(y, window.horizon, grid))
    logs = exponential_smoothing.forecast(np.log(y), window.horizon, grid)
    return window.reseasonalise(np.exp(logs))


def _line(y: Floats, horizon: int) -> Floats:
    t = np.arange(len(y) + horizon)
    return np.polyval(np.polyfit(t[: len(y)], y, 1), t[len(y) :])


def _reverting(window: TrainingWindow, effects: Floats) -> Floats:
    """Subtract the seasonal `effects`, and forecast the rest as reverting to its recent means."""
    rest = direct_regression.forecast(window.transformed - effects[: window.n], window.horizon, [])
    return window.inverse_transform(rest + effects[window.n :])


def _ar_mixture(window: TrainingWindow) -> Floats:
    y = window.adjusted[-600:]
    options = ArMixtureOptions(max_order=min(len(y) // 5, 8))
    return window.reseasonalise(ar_mixture.forecast(window.task(y), options).mean)


def _seasonal_median(cycle_index: int, count: int) -> Method:
    """The median of the same phase in the last `count` cycles. The shorter cycle is used until the
    window covers one period of the requested cycle."""

    def method(window: TrainingWindow) -> Floats:
        is_covered = window.n >= window.series.cycles[cycle_index].period
        lags = window.series.seasonal_lags[cycle_index if is_covered else 0]
        steps = np.arange(window.n, window.n + window.horizon)
        return np.median(window.y[lags.same_phase_steps(steps, window.n - 1, count)], axis=1)

    return method


def _or_seasonal_naive(method: Method) -> Method:
    """Use `method`, but repeat the last cycle if the window is too short to estimate a cycle."""
    return lambda window: method(window) if window.cycles else _seasonal_median(0, 1)(window)


def _holt_winters(window: TrainingWindow) -> Floats:
    return window.inverse_transform(
        holt_winters.forecast(window.transformed, window.horizon, window.cycles)
    )


def _seasonal_ar(window: TrainingWindow) -> Floats:
    periods = [cycle.period for cycle in window.cycles]
    return window.inverse_transform(
        seasonal_ar.forecast(window.transformed, window.horizon, periods)
    )


def _direct(window: TrainingWindow) -> Floats:
    return window.inverse_transform(
        direct_regression.forecast(window.transformed, window.horizon, window.series.seasonal_lags)
    )


def _neighbours(window: TrainingWindow) -> Floats:
    return nearest_neighbours.forecast(window.y, window.horizon, window.cycles[0])


def _standalone(name: str, prior: float, forecaster: Callable[[Task], Forecast]) -> Candidate:
    """Make a candidate of a complete forecaster, which gets the series without preprocessing."""

    def method(window: TrainingWindow) -> Floats:
        return forecaster(window.task(window.series.task.y[: window.n])).mean / window.series.scale

    return Candidate(name, prior, method, full_forecaster=forecaster)


def _smoothed(grid: Floats) -> Method:
    return _on_adjusted(lambda y, horizon: exponential_smoothing.forecast(y, horizon, grid))


NAIVE = Candidate(
    "naive", 0.1, lambda window: np.full(window.horizon, window.y[-1]), "the last value"
)
# The priors were tuned on half of the M3 series, of the hourly M4 series and of the plant data.
ALWAYS = (
    NAIVE,
    Candidate("drift", 1.0, _on_adjusted(_drift), "the line through the first and the last value"),
    Candidate("theta", 1.0, _on_adjusted(_theta), "a smoothed level with a shrunken drift"),
    Candidate("damped", 0.7, _damped, "a smoothed level with a damped slope"),
    Candidate("level", 0.2, _smoothed(exponential_smoothing.LEVEL), "a smoothed level"),
    Candidate(
        "holt", 0.2, _smoothed(exponential_smoothing.LINEAR_TREND), "a smoothed level and slope"
    ),
    Candidate(
        "regression", 0.2, _on_adjusted(_line), "a line through the values since the last jump"
    ),
)
IF_SHORT = (
    Candidate("agreed drift", 1.5, _with_slope(drift.agreed_slope), "the smallest of three slopes"),
    Candidate("recent drift", 0.5, _with_slope(drift.recent_slope), "the mean recent slope"),
)
IF_LONG = (
    Candidate("ar-mixture", 0.2, _ar_mixture, "autoregressions of up to order 8"),
    Candidate(
        "reverting",
        2.0,
        lambda window: _reverting(window, window.recent_effects),
        "reversion to recent means, at the rate seen in the history",
    ),
)
IF_CYCLIC = (
    Candidate(
        "seasonal naive", 0.1, _seasonal_median(0, 1), "a repeat of the shorter cycle", np.inf
    ),
    Candidate("long seasonal naive", 0.1, _seasonal_median(1, 1), "a repeat of the longer cycle"),
)
IF_LONG_AND_CYCLIC = (
    Candidate(
        "seasonal median",
        0.3,
        _seasonal_median(0, 7),
        "the median of the last seven cycles",
        np.inf,
    ),
    Candidate(
        "profile",
        1.5,
        lambda window: _reverting(window, window.seasonal_effects(np.inf)),
        "the seasonal profile of the whole history, with reversion to recent means",
    ),
    Candidate(
        "holt-winters", 2.0, _or_seasonal_naive(_holt_winters), "a smoothed level and cycles", 3.0
    ),
    Candidate(
        "seasonal ar",
        2.5,
        _or_seasonal_naive(_seasonal_ar),
        "an autoregression on earlier cycles",
        2.3,
    ),
    Candidate(
        "seasonal regression",
        1.0,
        _direct,
        "a regression on earlier cycles, for each number of steps ahead",
        direct_regression.MIN_CYCLES,
    ),
)
SIMILAR_DAYS = Candidate(
    "like days", 3.0, _or_seasonal_naive(_neighbours), "what followed the most similar days", np.inf
)


def _scale_prior(candidate: Candidate, factor: float) -> Candidate:
    return candidate._replace(prior=candidate.prior * factor)


def candidates_for(series: PreparedSeries, seed: int) -> list[Candidate]:
    """The candidates that suit the series. All but the naive ones include its cycles."""
    task, cycles, detected = series.task, series.cycles, series.detected_cycles
    if intermittent.is_intermittent(task.y, detected):
        # Absolute errors would favour a forecast of no demand, so this method has no competitor.
        demand = _standalone(
            "intermittent", 1.0, lambda trial: intermittent.forecast(trial, detected, seed)
        )
        return [demand, NAIVE._replace(prior=0.0)]
    is_long = task.count >= MIN_LONG_SERIES
    candidates = [*ALWAYS, *IF_CYCLIC[: len(cycles)], *(IF_LONG if is_long else IF_SHORT)]
    if is_long and cycles and cycles[0].name == "day":
        candidates = [
            _scale_prior(each, DAILY_TREND_FACTOR) if each.name in TREND_CANDIDATES else each
            for each in candidates
        ]
        candidates.append(SIMILAR_DAYS)
    if is_long and cycles:
        factor = 1.0 if detected else WEAK_CYCLE_FACTOR
        candidates += [_scale_prior(each, factor) for each in IF_LONG_AND_CYCLIC]
    if len(detected) > 1:
        # The backtest of a short history cannot show which candidates will miss the weekend.
        long_cycles = task.count / detected[-1].period
        candidates = [
            _scale_prior(each, WEAK_CYCLE_FACTOR**3) if long_cycles < each.min_long_cycles else each
            for each in candidates
        ]
    if bass.is_diffusion(task.y):
        candidates.append(
            _standalone("bass", 3.0, lambda trial: bass.forecast(trial, BassOptions(seed=seed)))
        )
    return candidates
