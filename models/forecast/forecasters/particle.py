"""Forecasts with a particle filter (Chu, eq. 13-22). `numerics.smc` has the full model.

    y[t] = trend[t] + ar[t] + N(0, exp(h[t]))       h, the log variance, is a random walk

The parameters are estimated in two stages. First the orders, the AR coefficients and the variances
maximise the exact likelihood of the Gaussian model with constant noise. Then the variance of h and
the scale of heavy-tailed noise maximise the particle filter's likelihood over a grid, with the same
random numbers at each grid point.

>>> y = np.random.default_rng(0).normal(10, 1, 100)
>>> round(forecast(Task(y, 1), ParticleOptions()).mean[0])
10
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.numerics import linear_gaussian, posterior, smc
from models.forecast.numerics.intervals import path_interval
from models.forecast.options import ParticleOptions
from models.forecast.preprocessing import seasonal_adjustment, seasonality
from models.forecast.preprocessing.transforms import standardise
from models.forecast.task import Forecast, Task

MAX_WORK = 2e8  # particles times observations
SEARCH_PARTICLES, DRAWS, PATHS_PER_DRAW = 200, 40, 100
# The grid of variances for h, for each `volatility_order`.
VOLATILITIES = {1: (0.0, 0.001, 0.01, 0.08), 2: (0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)}
INITIAL_VOLATILITY_WINDOW = 30  # the initial h is estimated from this many values
MAX_LOG_VARIANCE_RISE = 10.0  # limits the rise of h in a simulated path, where it has a slope
HEAVY_TAIL_SCALES = (1.0, 0.1, 0.01, 1e-3, 1e-4)  # the grid of factors on the trend's variance
_TRENDS = {1: np.array([[1.0]]), 2: np.array([[2.0, -1.0], [1.0, 0.0]])}
_FAMILIES = {
    "gaussian": smc.GAUSSIAN,
    "cauchy": smc.PEARSON,
    "pearson": smc.PEARSON,
    "mixture": smc.MIXTURE,
}


def _ar_coefficients(partial: Floats) -> Floats:
    """AR coefficients from partial autocorrelations, by Durbin and Levinson's recursion."""
    phi = np.zeros(0)
    for value in partial:
        phi = np.append(phi - value * phi[::-1], value)
    return phi


class _GaussianModel:
    """The model with constant Gaussian noise, whose likelihood the Kalman filter gives exactly.

    Its parameters, `theta`, are the log variances and then the inverse tanh of the partial
    autocorrelations. Parameters that the user gave are left out.
    """

    def __init__(
        self, y: Floats, trend: int, ar: int, options: ParticleOptions, scale: float
    ) -> None:
        self.y, self.trend, self.ar, self._phi = y, trend, ar, options.ar_coefficients
        given = [options.observation_variance, options.trend_variance]
        if ar:
            given.append(options.ar_variance)
        variances = np.array([np.nan if v is None else v / scale**2 for v in given])
        self._given = variances.clip(1e-30, 1e30)
        self._is_concentrated = bool(np.isnan(self._given).all())
        if self._is_concentrated:
            self._given[0] = 1.0
        self._free = np.isnan(self._given)
        partials = ar if self._phi is None else 0
        self.bounds = np.array(
            [(-20.0, 7.0)] * self._free.sum() + [(-2.8, 2.8)] * partials
        ).reshape(-1, 2)
        self.size = len(self.bounds) + self._is_concentrated
        self._T = block_diag(_TRENDS[trend], np.eye(ar, k=-1))
        self.z = np.array([1.0, 0.0][:trend] + [1.0, 0.0, 0.0, 0.0][:ar])

    def _run(self, theta: Floats) -> tuple[linear_gaussian.System, float, float]:
        variances, count = self._given.copy(), self._free.sum()
        variances[self._free] = np.exp(theta[:count])
        T, q = self._T.copy(), np.zeros(len(self.z))
        p0 = np.full(len(self.z), linear_gaussian.DIFFUSE_VARIANCE)
        total = variances.sum()
        q[0] = variances[1] / total
        if self.ar:
            partial = np.tanh(theta[count:])
            T[self.trend, self.trend :] = (
                _ar_coefficients(partial) if self._phi is None else self._phi
            )
            q[self.trend] = variances[2] / total
            p0[self.trend :] = q[self.trend] / (
                np.prod(1 - partial**2) if self._phi is None else 0.1
            )
        system = linear_gaussian.System(T, self.z, q, variances[0] / total, p0)
        filtered = linear_gaussian.run(system, self.y, 2)
        scale = filtered.scale if self._is_concentrated else total
        return system, scale, filtered.log_likelihood_at(scale)

    def log_likelihood(self, theta: Floats) -> float:
        return self._run(theta)[2]

    def fit(self) -> Floats:
        if not len(self.bounds):
            return np.zeros(0)
        shapes = ((-1, 0.8, -0.3), (3, 0.8, -0.3), (-3, 1.8, -2.0))  # the last is a slow cycle
        starts = [
            [*np.array([0, trend, ar])[: len(self._free)][self._free], *partials, 0.0, 0.0]
            for trend in (-14, -8, -3, 2)
            for ar, *partials in shapes
        ]
        return posterior.maximise(
            self.log_likelihood,
            [s[: len(self.bounds)] for s in starts],
            self.bounds,
            35 * len(self.bounds),
        )

    def model(
        self, theta: Floats, options: ParticleOptions, initial: tuple[float, float]
    ) -> smc.Model:
        """The particle filter's model. `initial` is the mean and variance of the initial trend."""
        system, scale, _ = self._run(theta)
        m0, root = np.zeros(len(self.z)), np.diag(np.sqrt(scale * system.p0))
        m0[: self.trend], root[:, : self.trend] = initial[0], 0.0
        root[: self.trend, 0] = math.sqrt(initial[1])
        if self.trend == 2:
            root[1, 1] = float(np.sqrt(np.mean(np.diff(self.y[np.isfinite(self.y)]) ** 2)))
        dof = 1.0 if options.noise == "cauchy" else 2 * options.shape - 1
        volatility, family = options.volatility_variance or 0.0, _FAMILIES[options.noise]
        return smc.Model(
            system.T,
            self.z,
            scale * system.q,
            math.log(scale * system.r),
            volatility,
            family,
            dof,
            m0,
            root,
            options.volatility_order,
        )


def _choose_orders(
    y: Floats, options: ParticleOptions, scale: float
) -> tuple[_GaussianModel, Floats]:
    """Fit each pair of trend and AR orders. Return the model with the best AIC, and its `theta`."""
    ar_order = options.ar_order if options.ar_coefficients is None else len(options.ar_coefficients)
    if options.ar_order not in (None, ar_order):
        raise Unsuitable("ar_coefficients: their number must equal ar_order")
    if (
        options.ar_coefficients
        and np.abs(np.roots([1, *-np.array(options.ar_coefficients)])).max() >= 1
    ):
        raise Unsuitable(
            "ar_coefficients: they are explosive; the roots must lie inside the unit circle"
        )
    default_orders = (
        (1, 2) if options.ar_variance else (0, 1, 2) if np.isfinite(y).sum() >= 30 else (0,)
    )
    orders = product(
        [options.trend_order] if options.trend_order else (1, 2),
        default_orders if ar_order is None else [ar_order],
    )
    fits = [
        (model, model.fit())
        for model in (_GaussianModel(y, *pair, options, scale) for pair in orders)
    ]
    return min(fits, key=lambda fit: fit[0].size - fit[0].log_likelihood(fit[1]))


def _refine(model: smc.Model, y: Floats, options: ParticleOptions) -> tuple[smc.Model, int]:
    """Estimate the parameters that need the particle filter. Return the model, and the number of
    parameters that it has gained."""

    def score(trial: smc.Model) -> float:
        is_extra = trial.volatility > 0 and options.volatility_variance is None
        return smc.run(trial, y, SEARCH_PARTICLES, True, options.seed).log_likelihood - is_extra

    if model.family != smc.GAUSSIAN and options.trend_variance is None:
        scaled = [np.append(model.q[0] * factor, model.q[1:]) for factor in HEAVY_TAIL_SCALES]
        model = max((model._replace(q=q) for q in scaled), key=score)
    if options.volatility_variance is not None:
        return model, 0
    constant, *variances = VOLATILITIES[options.volatility_order]
    if options.observation_variance is None:  # changing noise starts at its size in the early data
        moves = np.diff(y[np.isfinite(y)]) ** 2
        early = model.log_noise + math.log(
            max(moves[:INITIAL_VOLATILITY_WINDOW].mean() / (moves.mean() or 1.0), 1e-6)
        )
    else:
        early = model.log_noise
    changing = (model._replace(volatility=variance, log_noise=early) for variance in variances)
    model = max((model._replace(volatility=constant), *changing), key=score)
    return model, int(model.volatility > 0)


def _kalman(model: smc.Model, y: Floats) -> smc.ParticleSet:
    """Run the exact Kalman filter, which is one marginal particle with constant Gaussian noise."""
    return smc.run(model._replace(volatility=0.0, family=smc.GAUSSIAN), y, 1, True, 0)


def _simulate(
    model: smc.Model, particles: smc.ParticleSet, horizon: int, rng: np.random.Generator
) -> Floats:
    """Simulate future paths, (PATHS_PER_DRAW, horizon), from randomly chosen particles."""
    chosen = rng.choice(len(particles.weights), PATHS_PER_DRAW, p=particles.weights)
    x, h = particles.x[:, chosen].T, particles.h[chosen]
    if len(particles.P):
        values, vectors = np.linalg.eigh(particles.P[:, :, chosen].transpose(2, 0, 1))
        x = x + np.einsum("pij,pj->pi", vectors, np.sqrt(values.clip(0)) * rng.normal(size=x.shape))
    shape, paths = (horizon, PATHS_PER_DRAW), np.empty((PATHS_PER_DRAW, horizon))
    shocks = np.sqrt(model.q) * rng.normal(size=(*shape, len(model.q)))
    if model.family == smc.PEARSON:
        shocks[:, :, 0] /= np.sqrt(rng.chisquare(model.dof, shape) + 1 / smc.MAX_SCALE)
    elif model.family == smc.MIXTURE:
        shocks[:, :, 0] *= np.where(
            rng.random(shape) < smc.RARE_SHARE, math.sqrt(smc.RARE_SCALE), 1
        )
    for step in range(horizon):
        x = x @ model.T.T + shocks[step]
        paths[:, step] = x @ model.z
    drift = math.sqrt(model.volatility) * rng.normal(size=shape).cumsum(axis=0)
    if model.volatility_order == 2:
        drift = (particles.h_slope[chosen] + drift).cumsum(axis=0).clip(max=MAX_LOG_VARIANCE_RISE)
    return paths + (np.exp((h + drift).clip(max=40) / 2) * rng.normal(size=shape)).T


def forecast(task: Task, options: ParticleOptions) -> Forecast:
    if options.log_returns:
        return _from_returns(task, options)
    cycles = seasonality.find_cycles(task, options.season)
    if options.season:
        task.require(2 * options.season, f"a season of {options.season}")
    return seasonal_adjustment.forecast_adjusted(
        task, cycles, lambda rest: _forecast(rest, options)
    )


def _from_returns(task: Task, options: ParticleOptions) -> Forecast:
    """Model the log returns log(y[t] / y[t-1]) (eq. 1), and compound their forecast back to y."""
    if np.nanmin(task.y) <= 0:
        raise Unsuitable(f"log_returns: needs positive values, and one is {np.nanmin(task.y):g}")
    returns = replace(task, y=np.diff(np.log(task.y), prepend=np.nan))
    returns.require(8, "a model of returns")
    result = forecast(returns, options.model_copy(update={"log_returns": False}))
    result = result.transformed(
        lambda values: task.y[-1] * np.exp(values.cumsum(axis=-1).clip(-200, 200))
    )
    if result.paths is not None:
        result.lower, result.upper = path_interval(result.paths, task.level)
    return replace(result, model=result.model | {"log_returns": True})


def _forecast(task: Task, options: ParticleOptions) -> Forecast:
    task.require(8 + 2 * (options.ar_order or len(options.ar_coefficients or ())), "particle")
    if options.particles * len(task.y) > MAX_WORK:
        raise Unsuitable(f"particles: particles x steps may be at most {MAX_WORK:,.0f}")
    (y, centre, scale), rng = standardise(task.y), np.random.default_rng(options.seed)
    initial = (
        y[np.isfinite(y)][0]
        if options.initial_mean is None
        else (options.initial_mean - centre) / scale,
        1.0 if options.initial_variance is None else min(options.initial_variance / scale**2, 1e12),
    )
    gaussian, best = _choose_orders(y, options, scale)
    fitted = gaussian.model(best, options, initial)
    model, added = (fitted, 0) if task.means_only else _refine(fitted, y, options)
    is_marginal, lag = options.sampler == "marginal", -1 if task.means_only else options.lag
    particles = smc.run(
        model, y, 1 if task.means_only else options.particles, is_marginal, options.seed, lag
    )
    state, mean = particles.x @ particles.weights, np.empty(task.horizon)
    for step in range(task.horizon):
        state = model.T @ state
        mean[step] = centre + scale * (state @ model.z)
    if task.means_only:
        return Forecast(mean, mean, mean, {})

    # Include parameter uncertainty. Each posterior draw shifts the particles by as much as it
    # shifts the state of the Gaussian model, and then simulates its own paths.
    draws, paths = np.tile(best, (DRAWS, 1)), []
    if len(best):
        draws = posterior.sample(
            gaussian.log_likelihood, best, gaussian.bounds, 100 + 50 * len(best), DRAWS, rng
        )
    fitted_filter = _kalman(fitted, y)
    for draw in draws:
        drawn = gaussian.model(draw, options, initial)
        drawn_filter = _kalman(drawn, y)
        variance_factor = (task.count / rng.chisquare(task.count)) if len(best) else 1.0
        noise = math.log(variance_factor) + drawn.log_noise - fitted.log_noise
        widened = (
            particles.P + (drawn_filter.P - fitted_filter.P) if len(particles.P) else particles.P
        )
        moved = particles._replace(
            x=particles.x + drawn_filter.x - fitted_filter.x, P=widened, h=particles.h + noise
        )
        q = (
            variance_factor
            * drawn.q
            * np.append(model.q[0] / fitted.q[0], np.ones(len(drawn.q) - 1))
        )
        paths.append(_simulate(model._replace(T=drawn.T, q=q), moved, task.horizon, rng))

    trend, ar_part, h, log_g = particles.smoothed.T
    if is_marginal:
        states = smc.smooth_linear(model, y, h.copy(), log_g.copy(), options.lag)
        trend, ar_part = states[:, 0], states @ model.z - states[:, 0]
    likelihood = particles.log_likelihood - task.count * math.log(scale)
    summary = {
        "trend_order": gaussian.trend,
        "ar_order": gaussian.ar,
        "noise": options.noise,
        "observation_variance": math.exp(model.log_noise) * scale**2,
        "trend_variance": model.q[0] * scale**2,
        "ar_variance": model.q[gaussian.trend] * scale**2 if gaussian.ar else None,
        "ar_coefficients": model.T[gaussian.trend, gaussian.trend :] if gaussian.ar else [],
        "volatility_order": model.volatility_order,
        "volatility_variance": model.volatility,
        "log_likelihood": likelihood,
        "aic": 2 * (gaussian.size + added) - 2 * likelihood,
        "particles": options.particles,
        "components": {
            "trend": centre + scale * trend,
            "ar": scale * ar_part,
            "volatility": scale * np.exp(h / 2),
        },
    }
    warnings = []
    if particles.min_effective_size < 2:
        warnings.append(
            "at some step a single particle held nearly all the weight; use more `particles`, "
            "or a `noise` with heavier tails"
        )
    all_paths = centre + scale * np.vstack(paths)
    return Forecast(mean, *path_interval(all_paths, task.level), summary, warnings, all_paths)
