"""The forecasts among which `auto` chooses. Each sees only the record up to one origin."""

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

WEAK_CYCLE_FACTOR = (
    0.3  # the factor on the priors of models of a cycle that the series has not shown
)
TREND_CANDIDATES = ("drift", "theta", "damped")
DAILY_TREND_FACTOR = (
    0.3  # the factor on their priors: what a plant measures all day seldom has a trend
)
MIN_LONG_SERIES = 60  # values, before models of many parameters are tried

Method = Callable[[TrainingWindow], Floats]


class Candidate(NamedTuple):
    name: str
    prior: float  # its weight before any backtest
    method: Method
    description: str = ""
    min_long_cycles: float = 0.0  # of the longer of two cycles, before it can carry that one
    full_forecaster: Callable[[Task], Forecast] | None = (
        None  # where only its own paths are possible ones
    )


def _on_adjusted(method: Callable[[Floats, int], Floats]) -> Method:
    return lambda past: past.reseasonalise(method(past.adjusted, past.horizon))


def _drift(y: Floats, horizon: int) -> Floats:
    return naive.forecast(Task(y, horizon), drift=True).mean


def _with_slope(slope: Callable[[Floats], float]) -> Method:
    return _on_adjusted(lambda y, horizon: y[-1] + slope(y) * np.arange(1, horizon + 1))


def _theta(y: Floats, horizon: int) -> Floats:
    """A smoothed level with a constant drift, which is shrunk as far as it is in doubt."""
    _, slopes, weights = exponential_smoothing.fit(y, exponential_smoothing.CONSTANT_DRIFT)
    slope, alpha, n = weights @ slopes, weights @ exponential_smoothing.CONSTANT_DRIFT[0], len(y)
    doubt = np.diff(y).var() / (1 + (1 - alpha) ** 2) * (alpha**2 / n + 12 / n**3)
    line = slope**3 / (slope**2 + 2 * doubt + 1e-300) * np.arange(n + horizon)
    return (
        exponential_smoothing.forecast(y - line[:n], horizon, exponential_smoothing.LEVEL)
        + line[n:]
    )


def _damped(past: TrainingWindow) -> Floats:
    if not past.series.is_log:
        return past.reseasonalise(
            exponential_smoothing.forecast(
                past.adjusted, past.horizon, exponential_smoothing.DAMPED_TREND
            )
        )
    logs = exponential_smoothing.forecast(
        np.log(past.adjusted), past.horizon, exponential_smoothing.DAMPED_TREND
    )
    return past.reseasonalise(np.exp(logs))


def _line(y: Floats, horizon: int) -> Floats:
    t = np.arange(len(y) + horizon)
    return np.polyval(np.polyfit(t[: len(y)], y, 1), t[len(y) :])


def _reverting(past: TrainingWindow, effects: Floats) -> Floats:
    rest = direct_regression.forecast(past.transformed - effects[: past.n], past.horizon, [])
    return past.inverse_transform(rest + effects[past.n :])


def _ar_mixture(past: TrainingWindow) -> Floats:
    y = past.adjusted[-600:]
    options = ArMixtureOptions(max_order=min(len(y) // 5, 8))
    return past.reseasonalise(ar_mixture.forecast(past.task(y), options).mean)


def _seasonal_median(which: int, count: int) -> Method:
    """The median of the last few turns of a cycle, or of the shorter while it is unseen."""

    def method(past: TrainingWindow) -> Floats:
        turns = past.series.seasonal_lags[
            which if past.n >= past.series.cycles[which].period else 0
        ]
        steps = np.arange(past.n, past.n + past.horizon)
        return np.median(past.y[turns.same_phase_steps(steps, past.n - 1, count)], axis=1)

    return method


def _or_seasonal_naive(method: Method) -> Method:
    """Until a cycle has been seen well enough, its last turn stands in."""
    return lambda past: method(past) if past.cycles else _seasonal_median(0, 1)(past)


def _holt_winters(past: TrainingWindow) -> Floats:
    return past.inverse_transform(
        holt_winters.forecast(past.transformed, past.horizon, past.cycles)
    )


def _seasonal_ar(past: TrainingWindow) -> Floats:
    periods = [cycle.period for cycle in past.cycles]
    return past.inverse_transform(seasonal_ar.forecast(past.transformed, past.horizon, periods))


def _direct(past: TrainingWindow) -> Floats:
    return past.inverse_transform(
        direct_regression.forecast(past.transformed, past.horizon, past.series.seasonal_lags)
    )


def _neighbours(past: TrainingWindow) -> Floats:
    return nearest_neighbours.forecast(past.y, past.horizon, past.cycles[0])


def _standalone(name: str, prior: float, forecaster: Callable[[Task], Forecast]) -> Candidate:
    def method(past: TrainingWindow) -> Floats:
        return forecaster(past.task(past.series.task.y[: past.n])).mean / past.series.scale

    return Candidate(name, prior, method, full_forecaster=forecaster)


def _smoothed(grid: Floats) -> Method:
    return _on_adjusted(lambda y, horizon: exponential_smoothing.forecast(y, horizon, grid))


NAIVE = Candidate("naive", 0.1, lambda past: np.full(past.horizon, past.y[-1]), "the last value")
# The priors were chosen on half of M3, of M4's hourly series and of the plant records.
ALWAYS = (
    NAIVE,
    Candidate("drift", 1.0, _on_adjusted(_drift), "the line through the first and the last value"),
    Candidate("theta", 1.0, _on_adjusted(_theta), "a smoothed level with a shrunken drift"),
    Candidate("damped", 0.7, _damped, "a smoothed level with a slope that fades"),
    Candidate("level", 0.2, _smoothed(exponential_smoothing.LEVEL), "a smoothed level"),
    Candidate(
        "holt", 0.2, _smoothed(exponential_smoothing.LINEAR_TREND), "a smoothed level and slope"
    ),
    Candidate(
        "regression", 0.2, _on_adjusted(_line), "a line through the values since the last jump"
    ),
)
IF_SHORT = (
    Candidate("agreed drift", 1.5, _with_slope(drift.agreed_slope), "the gentlest of three slopes"),
    Candidate("recent drift", 0.5, _with_slope(drift.recent_slope), "the mean of the recent moves"),
)
IF_LONG = (
    Candidate("ar-mixture", 0.2, _ar_mixture, "autoregressions of up to order 8"),
    Candidate(
        "reverting",
        2.0,
        lambda past: _reverting(past, past.recent_effects),
        "a return towards recent means, as fast as the record shows",
    ),
)
IF_CYCLIC = (
    Candidate(
        "seasonal naive", 0.1, _seasonal_median(0, 1), "the last turn of the shorter cycle", np.inf
    ),
    Candidate(
        "long seasonal naive", 0.1, _seasonal_median(1, 1), "the last turn of the longer cycle"
    ),
)
IF_LONG_AND_CYCLIC = (
    Candidate(
        "seasonal median", 0.3, _seasonal_median(0, 7), "the median of the last seven turns", np.inf
    ),
    Candidate(
        "profile",
        1.5,
        lambda past: _reverting(past, past.seasonal_effects(np.inf)),
        "the cycles' shape over the whole record, and a return towards recent means",
    ),
    Candidate(
        "holt-winters", 2.0, _or_seasonal_naive(_holt_winters), "a smoothed level and cycles", 3.0
    ),
    Candidate(
        "seasonal ar",
        2.5,
        _or_seasonal_naive(_seasonal_ar),
        "an autoregression on earlier turns",
        2.3,
    ),
    Candidate(
        "seasonal regression",
        1.0,
        _direct,
        "a regression on earlier turns, for each lead",
        direct_regression.MIN_CYCLES,
    ),
)
SIMILAR_DAYS = Candidate(
    "like days", 3.0, _or_seasonal_naive(_neighbours), "what followed the most like days", np.inf
)


def candidates_for(series: PreparedSeries, seed: int) -> list[Candidate]:
    """Those that suit the series. All but the naive ones carry its cycles."""
    task, cycles, evident = series.task, series.cycles, series.detected_cycles
    if intermittent.is_intermittent(task.y, evident):
        # Absolute errors favour a forecast of no demand at all, so this is not put to the test.
        demand = _standalone(
            "intermittent", 1.0, lambda own: intermittent.forecast(own, evident, seed)
        )
        return [demand, NAIVE._replace(prior=0.0)]
    found = [
        *ALWAYS,
        *IF_CYCLIC[: len(cycles)],
        *(IF_LONG if task.count >= MIN_LONG_SERIES else IF_SHORT),
    ]
    if task.count >= MIN_LONG_SERIES and cycles and cycles[0].name == "day":
        found = [
            r._replace(prior=r.prior * DAILY_TREND_FACTOR) if r.name in TREND_CANDIDATES else r
            for r in found
        ]
        found.append(SIMILAR_DAYS)
    if task.count >= MIN_LONG_SERIES and cycles:
        trust = 1.0 if evident else WEAK_CYCLE_FACTOR
        found += [rival._replace(prior=trust * rival.prior) for rival in IF_LONG_AND_CYCLIC]
    if len(evident) > 1:  # a young record's backtest cannot show who will miss the weekend
        seen = task.count / evident[-1].period
        found = [
            r._replace(prior=r.prior * (1.0 if seen >= r.min_long_cycles else WEAK_CYCLE_FACTOR**3))
            for r in found
        ]
    if bass.is_diffusion(task.y):
        found.append(
            _standalone("bass", 3.0, lambda own: bass.forecast(own, BassOptions(seed=seed)))
        )
    return found
