"""A dynamic linear model with a trend and a season (Sugishima and Wakayama, eq. 5-15).

    y[t] = T[t] + S[t] + w      T[t] - 2 T[t-1] + T[t-2] = u      S[t] + ... + S[t-s+1] = v

T is the trend, S is the season with period s, and u, v and w are noise. These equations are the
`smooth` trend. In the `level` trend, T is a random walk. The `damped` trend has noise in both its
level and its slope, and the slope decays. By default AIC chooses among the three.

If the user gives a season of more than 24 steps, its strongest harmonics represent it. Detected
cycles are subtracted before the fit, unless there is only one, and it is short and regular.

>>> y = np.arange(48) / 2 + [3, 0, -3, 0] * 12 + np.random.default_rng(0).normal(0, 0.1, 48)
>>> result = forecast(Task(y, 2), DlmOptions())
>>> result.model["season"], result.mean.round(0).tolist()
(4, [27.0, 25.0])
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from models.arrays import Floats
from models.forecast.forecasters import live_filter
from models.forecast.numerics import intervals, linear_gaussian, posterior
from models.forecast.options import DlmOptions
from models.forecast.preprocessing import seasonal_adjustment, seasonality
from models.forecast.preprocessing.transforms import fill_gaps, standardise
from models.forecast.task import PATHS, Forecast, Task

MAX_DUMMY_PERIOD, MAX_HARMONICS = 24, 12
DAMPING = 0.95
# For each kind of trend, the states that have their own noise.
TRENDS = {"level": ("level",), "smooth": ("slope",), "damped": ("level", "slope")}
MIN_LOG_RATIO, MAX_LOG_RATIO = -18.0, 9.0


class StructuralModel:
    """The state-space form of one trend and season, for the series `y`.

    Its parameters, `log_ratios`, are the logs of each state's noise variance divided by the
    observation variance.
    """

    def __init__(self, trend: str, period: int, y: Floats) -> None:
        self.trend, self.noises = trend, TRENDS[trend] + (("season",) if period else ())
        size = 1 if trend == "level" else 2
        damping = DAMPING if trend == "damped" else 1.0
        blocks = [np.array([[1.0, 1.0], [0.0, damping]])[:size, :size]]
        z, self._indices = [1.0, 0.0][:size], {"level": [0], "slope": [1], "season": [size]}
        if period > MAX_DUMMY_PERIOD:
            spectrum = np.fft.rfft(seasonality.profile(fill_gaps(y), period))
            strength = np.abs(spectrum)[1 : (period + 1) // 2]
            for angle in 2 * np.pi / period * (1 + np.argsort(-strength)[:MAX_HARMONICS]):
                cos, sin = np.cos(angle), np.sin(angle)
                blocks.append(np.array([[cos, sin], [-sin, cos]]))
                z += [1.0, 0.0]
            self._indices["season"] = list(range(size, len(z)))
        elif period:
            blocks.append(linear_gaussian.seasonal_transition(period))
            z += [1.0] + [0.0] * (period - 2)
        self._T, self._z, self._y = block_diag(*blocks), np.array(z), y
        self.skip = len(z) - size + 2  # equal for all trends, so the likelihoods are comparable
        self.bounds = np.tile([MIN_LOG_RATIO, MAX_LOG_RATIO], (len(self.noises), 1))

    def system(self, log_ratios: Floats) -> linear_gaussian.System:
        q = np.zeros(len(self._z))
        for name, log_ratio in zip(self.noises, log_ratios, strict=True):
            q[self._indices[name]] = np.exp(log_ratio)
        total = 1.0 + q.sum()
        return linear_gaussian.System(
            self._T,
            self._z,
            q / total,
            1.0 / total,
            np.full(len(q), linear_gaussian.DIFFUSE_VARIANCE),
        )

    def run(self, log_ratios: Floats, horizon: int = 0) -> linear_gaussian.FilterResult:
        return linear_gaussian.run(self.system(log_ratios), self._y, self.skip, horizon)

    def log_density(self, log_ratios: Floats, tilt: float = 0.0) -> float:
        """The log likelihood plus a Laplace prior of strength `tilt`. The prior keeps a sampler out
        of the flat region where a variance is almost 0."""
        return self.run(log_ratios).log_likelihood - tilt * float(np.abs(log_ratios).sum())

    def fit(self, means_only: bool) -> Floats:
        """The maximum likelihood log ratios. `means_only` halves the number of evaluations."""
        starts = [
            [x, x - 4, -7] if self.trend == "damped" else [x, -7] for x in (-12, -7, -3, 0, 4)
        ]
        starts = [start[: len(self.noises)] for start in starts]
        return posterior.maximise(
            self.log_density, starts, self.bounds, (10 if means_only else 20) * len(self.noises)
        )


def forecast(task: Task, options: DlmOptions) -> Forecast:
    if options.trend == "live":
        return live_filter.forecast(task)
    task.require(5, "dlm")
    if options.season is not None:
        recent = task.newest(task.recent and max(task.recent, 4 * options.season))
        return _forecast(recent, options, options.season * (options.season > 1))
    cycles = seasonality.find_cycles(task)
    if len(cycles) == 1 and cycles[0].period <= MAX_DUMMY_PERIOD and cycles[0].is_regular:
        result = _forecast(task.newest(task.recent), options, cycles[0].period)
        return seasonal_adjustment.report_cycles(task, cycles, result)
    return seasonal_adjustment.forecast_adjusted(
        task, cycles, lambda rest: _forecast(rest, options, 0)
    )


def _forecast(task: Task, options: DlmOptions, period: int) -> Forecast:
    if period:
        task.require(2 * period + 3, f"a season of {period}")
    if options.trend == "auto" and not task.means_only:
        live = live_filter.forecast(task)
        if live_filter.follows_recent_step(live, task) and (live.model["cycle"] or not period):
            return live
    y, centre, scale = standardise(task.y)
    fits = []
    for trend in TRENDS if options.trend == "auto" else [options.trend]:
        candidate = StructuralModel(trend, period, y)
        best = candidate.fit(task.means_only)
        likelihood = candidate.log_density(best) - (task.count - candidate.skip) * np.log(scale)
        fits.append((2 * (len(best) + 1) - 2 * likelihood, likelihood, candidate, best))
    aic, likelihood, candidate, best = min(fits, key=lambda fit: fit[0])
    at_best = candidate.run(best, task.horizon)
    draws, rng = [best], np.random.default_rng(options.seed)
    if not task.means_only:
        density = partial(candidate.log_density, tilt=0.15)
        draws += list(
            posterior.sample(density, best, candidate.bounds, 50 + 20 * len(best), 20, rng)
        )
    runs = [at_best, *(candidate.run(draw, task.horizon) for draw in draws[1:])]
    means, deviations = np.array([r.mean for r in runs]), np.sqrt([r.variance for r in runs])
    weights = np.full(len(runs), 1 / len(runs))
    lower, upper = intervals.mixture_interval(
        weights, means, deviations, at_best.scored_count, task.level
    )
    ratios = dict(zip(candidate.noises, np.exp(best), strict=True)) | {"observation": 1.0}
    observation_variance = at_best.scale * scale**2 / sum(ratios.values())
    model = {
        "trend": candidate.trend,
        "season": period,
        "level": centre + scale * at_best.state[0],
        "slope": 0.0 if candidate.trend == "level" else scale * at_best.state[1],
        "variances": {name: observation_variance * ratio for name, ratio in ratios.items()},
        "log_likelihood": likelihood,
        "aic": aic,
        "candidates": [{"trend": fit[2].trend, "aic": fit[0]} for fit in fits],
    }
    result = Forecast(at_best.mean, lower, upper, model)
    if task.until is not None:
        paths = [
            linear_gaussian.simulate(candidate.system(draw), run, PATHS // len(runs), rng)
            for draw, run in zip(draws, runs, strict=True)
        ]
        result = replace(result, paths=np.vstack(paths))
    return result.rescaled(centre, scale)
