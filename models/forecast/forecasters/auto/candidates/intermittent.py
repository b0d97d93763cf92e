"""Intermittent demand, such as for spare parts (Teunter, Syntetos and Babai 2011).

    forecast = probability of any demand * size of a demand

The two factors are smoothed separately, so the forecast falls when a part goes out of use.
Simulated paths draw whether there is demand, and draw its size from the observed sizes.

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

MIN_ZERO_SHARE = 0.25  # Syntetos and Boylan's threshold: a mean of 1.32 steps between demands
MAX_AUTOCORRELATION = 0.4  # a higher value indicates a machine that stops and starts
MAX_HISTORY = 2000


def is_intermittent(y: Floats, cycles: Sequence[Cycle]) -> bool:
    """Whether zeros are common and occur at random, not in runs or at fixed phases of a cycle."""
    occurs = np.where(np.isfinite(y), y > 0, np.nan)
    if np.nanmin(y) < 0 or not 0 < np.nanmean(occurs) <= 1 - MIN_ZERO_SHARE:
        return False
    centred = np.nan_to_num(occurs - np.nanmean(occurs))
    if centred[1:] @ centred[:-1] > MAX_AUTOCORRELATION * (centred @ centred):
        return False
    explained = [seasonal_profiles.phase_means(occurs, cycle).var() for cycle in cycles]
    return bool(max(explained, default=0.0) < 0.7 * np.nanvar(occurs))


def _smoothed(values: Floats) -> tuple[float, float]:
    """The smoothed level of `values`, and the effective number of values behind it."""
    if len(values) < 4:
        return float(values.mean()), len(values)
    level, _, weights = exponential_smoothing.fit(values, exponential_smoothing.LEVEL)
    return float(weights @ level), min(
        2 / float(weights @ exponential_smoothing.LEVEL[0]), len(values)
    )


def forecast(task: Task, cycles: Sequence[Cycle], seed: int = 0) -> Forecast:
    n, known = len(task.y), np.flatnonzero(np.isfinite(task.y))[-MAX_HISTORY:]
    occurs, factors = np.where(np.isfinite(task.y), task.y > 0, np.nan), np.ones(n + task.horizon)
    sizes, mean_probability = task.y[known][task.y[known] > 0], np.nanmean(occurs)
    if not len(sizes):
        zeros = np.zeros(task.horizon)
        return Forecast(zeros, zeros, zeros, {"probability": 0.0}, paths=zeros[None])
    if cycles:
        factors = (
            1
            + seasonal_profiles.seasonal_effects(occurs, cycles)[: len(factors)] / mean_probability
        ).clip(0)
    open_steps = known[factors[known] > 0.2]  # days when the store is closed say nothing of demand
    probability, sample_size = _smoothed((occurs / np.maximum(factors[:n], 0.2))[open_steps])
    probability, size = min(max(probability, 0.5 / n), 1.0), max(_smoothed(sizes)[0], sizes.min())
    mean = (probability * factors[n:]).clip(max=1) * size
    model = {"probability": probability, "size": size}
    if task.means_only:
        return Forecast(mean, mean, mean, model)
    rng, shape = np.random.default_rng(seed), (PATHS, task.horizon)
    probabilities = rng.beta(
        probability * sample_size + 1e-3, (1 - probability) * sample_size + 1e-3, (PATHS, 1)
    )
    paths = (rng.random(shape) < probabilities * factors[n:]) * rng.choice(sizes, shape)
    paths *= size / sizes.mean()
    paths = paths.round() if (sizes == sizes.round()).all() else paths
    return Forecast(mean, *path_interval(paths, task.level), model, paths=paths)
