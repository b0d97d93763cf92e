"""Whole paths of a forecast's error, from the errors that it made in a backtest.

The errors are taken as a sum of simple processes: noise, departures that fade at several rates,
a random walk, and mistakes about the level and the slope. Their sizes are those that best give
the covariances seen between leads. That smooths the few errors of a short series, reaches beyond
the backtest's horizon, and keeps each path as rough or as smooth as the errors were.

>>> rng = np.random.default_rng(0)
>>> walks = rng.normal(size=(400, 8)).cumsum(axis=1)
>>> round(float(fit(walks, 400).paths(16, rng)[:, -1].std()))
4
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from models.arrays import Floats, Ints
from models.forecast.task import PATHS

LEADS = 10  # at which covariances are compared
DECAY_TIMES = (0.02, 0.1, 0.5)  # time constants, as shares of the backtest's horizon
PRIOR_TRIALS = 0.1  # the weight of a belief that errors grow as a random walk's with a wrong drift
PRIOR_DRIFT = 0.1  # that drift's variance, over a step's
SELECTION_MARGIN = (
    0.15  # the blend was chosen for its small errors; widen by this over the number of trials
)
MIN_DOF = 4.0
PHASE_BINS, PHASE_PRIOR = 12, 3.0  # parts of a cycle; and turns of belief that all are alike


def _process_covariances(leads: Floats, rates: Floats) -> Floats:
    """Each process's covariance between `leads`, (processes, leads, leads)."""
    a, b = leads[:, None], leads[None, :]
    fading = [rate ** np.abs(a - b) * (1 - rate ** (2 * np.minimum(a, b))) for rate in rates]
    return np.array([a == b, np.ones_like(a * b), a * b, np.minimum(a, b), *fading], float)


def _fit_variances(errors: Floats, trials: float, rates: Floats) -> Floats:
    """The variance of each process."""
    horizon = errors.shape[1]
    at = np.unique(np.geomspace(1, horizon, LEADS).round().astype(int)) - 1
    near = [slice(i - i // 5, i + i // 5 + 1) for i in at]
    known, values = np.isfinite(errors), np.nan_to_num(errors)
    # A lead's size is read from its neighbours too; the correlations only at the leads themselves.
    sizes = np.sqrt([(values[:, s] ** 2).sum() / max(known[:, s].sum(), 1) for s in near])
    sizes = np.maximum(sizes, 1e-3 * sizes.max())
    own, seen = values[:, at], known[:, at].astype(float)
    squares = own.T**2 @ seen
    correlation = own.T @ own / (np.sqrt(squares * squares.T) + 1e-300)
    counts = (seen.T @ seen) * trials / len(errors)
    kernels = _process_covariances(at + 1.0, rates)
    belief = sizes[0] ** 2 * (kernels[3] + PRIOR_DRIFT * kernels[2])
    doubt = PRIOR_TRIALS / max(trials, 1) ** 1.5
    belief = np.minimum(belief, 9 * np.outer(sizes, sizes)) if counts.all() else belief
    target = (counts * correlation * np.outer(sizes, sizes) + doubt * belief) / (counts + doubt)
    scale = np.sqrt(target.diagonal())
    weights = (1 + len(at) / 2 * np.eye(len(at))) / np.outer(scale, scale)
    design = (kernels * weights).reshape(len(kernels), -1).T
    if len(at) < 3:  # too few leads to tell the processes apart
        design[:, [1, 2, *range(4, len(kernels))]] = 0.0
        design[:, 0] *= len(at) > 1
    lengths = np.linalg.norm(design, axis=0) + 1e-300
    return optimize.nnls(design / lengths, (target * weights).ravel(), maxiter=1000)[0] / lengths


class ErrorModel(NamedTuple):
    scales: Floats  # each process's deviation, in the order of `_kernels`
    decay_rates: Floats  # what is left of a fading departure after a step
    dof: float

    def deviations(self, horizon: int) -> Floats:
        leads = np.arange(1.0, horizon + 1)
        growths = [
            leads**0,
            leads**0,
            leads**2,
            leads,
            *(1 - self.decay_rates[:, None] ** (2 * leads)),
        ]
        return np.sqrt(self.scales**2 @ growths)

    def simulate(self, horizon: int, rng: np.random.Generator) -> Floats:
        noise, level, slope, walk, *fading = self.scales
        half, leads = PATHS // 2, np.arange(1, horizon + 1)
        found = level * rng.normal(size=(half, 1)) + slope * rng.normal(size=(half, 1)) * leads
        steps = (noise, walk, *(fading * np.sqrt(1 - self.decay_rates**2)))
        for size, rate in zip(steps, (0.0, 1.0, *self.decay_rates), strict=True):
            if size:
                found += signal.lfilter([size], [1, -rate], rng.normal(size=(half, horizon)))
        found *= np.sqrt(self.dof / rng.chisquare(self.dof, (half, 1)))
        return np.vstack([found, -found])  # mirrored, so that their median is the forecast


def fit(errors: Floats, trials: float) -> ErrorModel:
    """From `errors` of shape (origins, leads), which count as `trials` independent ones."""
    unit, rates = np.nanmax(np.abs(errors)), np.exp(-1 / (np.array(DECAY_TIMES) * errors.shape[1]))
    variances = (
        _fit_variances(errors / unit, trials, rates) if unit > 1e-200 else np.zeros(4 + len(rates))
    )
    return ErrorModel(
        (1 + SELECTION_MARGIN / trials) * unit * np.sqrt(variances), rates, MIN_DOF + trials
    )


def scale_by_phase(errors: Floats, phases: Ints, period: int) -> Floats:
    """How large errors are at each phase, about 1: a solar array is easy to forecast at night."""
    bins, known = min(period, PHASE_BINS), np.isfinite(errors)
    usual = np.nansum(np.abs(errors), axis=0) / known.sum(axis=0).clip(1) + 1e-300
    where, sizes = phases[known] * bins // period, (np.abs(errors) / usual)[known]
    prior = max(PHASE_PRIOR * period / bins, 8)  # errors of the usual size, added to each bin
    means = (np.bincount(where, sizes, bins) + prior) / (np.bincount(where, minlength=bins) + prior)
    middles = (np.arange(bins) + 0.5) * period / bins - 0.5
    return np.interp(np.arange(period), middles, means, period=period)


def simulate_mixture(
    weights: Floats, means: Floats, variances: Floats, dof: float, rng: np.random.Generator
) -> Floats:
    """Paths of a mixture whose parts, (parts, horizon), tell only each step's mean and variance.
    How a variance grows shows how much of it is noise, a walk, a wrong slope or a drifting one."""
    steps, found = np.arange(1.0, means.shape[1] + 1), []
    growths = np.array([np.ones(len(steps)), steps, steps**2, (steps**2).cumsum()])
    counts = rng.multinomial(PATHS, np.array(weights, float) / np.sum(weights, dtype=float))
    for mean, variance, count in zip(means, variances.clip(1e-200), counts, strict=True):
        design = (growths / variance * variance[0]).T
        sizes = optimize.nnls(design, np.ones(len(steps)), maxiter=1000)[0]
        noise, walk, slope, bend = rng.normal(size=(4, count, len(steps)))
        parts = [noise, walk.cumsum(1), slope[:, :1] * steps, bend.cumsum(1).cumsum(1)]
        errors = np.tensordot(np.sqrt(sizes), parts, 1) * np.sqrt(variance / (sizes @ growths))
        found.append(mean + errors * np.sqrt(dof / rng.chisquare(dof, (count, 1))))
    return np.vstack(found)
