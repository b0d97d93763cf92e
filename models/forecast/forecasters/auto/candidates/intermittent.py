"""Demand that is nought on most days, such as for spare parts (Teunter, Syntetos and Babai 2011).

The chance of any demand and the size of one are smoothed apart, so the forecast falls when a
part goes out of use. Paths draw both, with the sizes that have been seen.

>>> rng = np.random.default_rng(0)
>>> y = 4.0 * (rng.random(400) < 0.25)
>>> is_intermittent(y, []), round(forecast(Task(y, 1), []).mean[0])
(True, 1)
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Floats
from models.forecast.forecasters.auto.candidates import exponential_smoothing
from models.forecast.numerics.intervals import path_interval
from models.forecast.preprocessing import seasonal_profiles
from models.forecast.preprocessing.seasonal_profiles import Cycle
from models.forecast.task import PATHS, Forecast, Task

MIN_ZERO_SHARE = 0.25  # Syntetos and Boylan's cut: a mean interval of 1.32 steps
MAX_AUTOCORRELATION = 0.4  # more is a machine that stops and starts
MAX_HISTORY = 2000


def is_intermittent(y: Floats, cycles: Sequence[Cycle]) -> bool:
    """Zeros are common, and fall by chance rather than in runs or by the clock."""
    occurs = np.where(np.isfinite(y), y > 0, np.nan)
    if np.nanmin(y) < 0 or not 0 < np.nanmean(occurs) <= 1 - MIN_ZERO_SHARE:
        return False
    departures = np.nan_to_num(occurs - np.nanmean(occurs))
    if departures[1:] @ departures[:-1] > MAX_AUTOCORRELATION * (departures @ departures):
        return False
    explained = [seasonal_profiles.phase_means(occurs, cycle).var() for cycle in cycles]
    return bool(max(explained, default=0.0) < 0.7 * np.nanvar(occurs))


def _smoothed(values: Floats) -> tuple[float, float]:
    """Their level now, and how many values it rests on."""
    if len(values) < 4:
        return float(values.mean()), len(values)
    level, _, weights = exponential_smoothing.fit(values, exponential_smoothing.LEVEL)
    return float(weights @ level), min(
        2 / float(weights @ exponential_smoothing.LEVEL[0]), len(values)
    )


def forecast(task: Task, cycles: Sequence[Cycle], seed: int = 0) -> Forecast:
    n, known = len(task.y), np.flatnonzero(np.isfinite(task.y))[-MAX_HISTORY:]
    occurs, factors = np.where(np.isfinite(task.y), task.y > 0, np.nan), np.ones(n + task.horizon)
    sizes, usual = task.y[known][task.y[known] > 0], np.nanmean(occurs)
    if not len(sizes):
        none = np.zeros(task.horizon)
        return Forecast(none, none, none, {"probability": 0.0}, paths=none[None])
    if cycles:
        factors = (
            1 + seasonal_profiles.seasonal_effects(occurs, cycles)[: len(factors)] / usual
        ).clip(0)
    open_ = known[factors[known] > 0.2]  # a day when the store is shut says nothing of demand
    chance, evidence = _smoothed((occurs / np.maximum(factors[:n], 0.2))[open_])
    chance, size = min(max(chance, 0.5 / n), 1.0), max(_smoothed(sizes)[0], sizes.min())
    mean = (chance * factors[n:]).clip(max=1) * size
    model = {"probability": chance, "size": size}
    if task.means_only:
        return Forecast(mean, mean, mean, model)
    rng, shape = np.random.default_rng(seed), (PATHS, task.horizon)
    chances = rng.beta(chance * evidence + 1e-3, (1 - chance) * evidence + 1e-3, (PATHS, 1))
    paths = (rng.random(shape) < chances * factors[n:]) * rng.choice(sizes, shape)
    paths *= size / sizes.mean()
    paths = paths.round() if (sizes == sizes.round()).all() else paths
    return Forecast(mean, *path_interval(paths, task.level), model, paths=paths)
