"""Simulates paths of a forecast's error, from the errors that it made in a backtest.

The error at lead h (the number of steps ahead) is modelled as a sum of independent processes:

    e[h] = white noise + level error + slope error * h + random walk + several AR(1) processes

Their variances are fitted to the observed covariances between leads, by non-negative least squares.
This smooths the few errors of a short series, extends beyond the backtest's horizon, and makes the
paths as rough or as smooth as the real errors were.

>>> rng = np.random.default_rng(0)
>>> walks = rng.normal(size=(400, 8)).cumsum(axis=1)
>>> round(float(fit(walks, 400).simulate(16, rng)[:, -1].std()))
4
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from models.arrays import Floats, Ints
from models.forecast.task import PATHS

LEADS = 10  # the number of leads at which covariances are compared
DECAY_TIMES = (0.02, 0.1, 0.5)  # the AR(1) time constants, as shares of the backtest's horizon
PRIOR_TRIALS = 0.1  # the weight of the prior: a random walk with an error in its drift
PRIOR_DRIFT = 0.1  # the variance of that drift error, relative to the variance of one step
# The ensemble was chosen for its small backtest errors, so they are too optimistic. Errors are
# enlarged by this share, divided by the number of trials.
SELECTION_MARGIN = 0.15
MIN_DOF = 4.0  # the degrees of freedom of Student's t are this plus the number of trials
PHASE_BINS = 12  # the parts of a cycle that each get their own error scale
PHASE_PRIOR = 3.0  # the weight, in cycles, of the prior that all phases have the same scale


def _process_covariances(leads: Floats, rates: Floats) -> Floats:
    """Each process's covariance between `leads`, (processes, leads, leads)."""
    a, b = leads[:, None], leads[None, :]
    autoregressive = [
        rate ** np.abs(a - b) * (1 - rate ** (2 * np.minimum(a, b))) for rate in rates
    ]
    return np.array([a == b, np.ones_like(a * b), a * b, np.minimum(a, b), *autoregressive], float)


def _fit_variances(errors: Floats, trials: float, rates: Floats) -> Floats:
    """The variance of each process."""
    horizon = errors.shape[1]
    leads = np.unique(np.geomspace(1, horizon, LEADS).round().astype(int)) - 1
    near = [slice(i - i // 5, i + i // 5 + 1) for i in leads]
    known, values = np.isfinite(errors), np.nan_to_num(errors)
    # A lead's variance is pooled with that of nearby leads. Correlations use only the exact leads.
    deviations = np.sqrt([(values[:, s] ** 2).sum() / max(known[:, s].sum(), 1) for s in near])
    deviations = np.maximum(deviations, 1e-3 * deviations.max())
    lead_errors, seen = values[:, leads], known[:, leads].astype(float)
    squares = lead_errors.T**2 @ seen
    correlation = lead_errors.T @ lead_errors / (np.sqrt(squares * squares.T) + 1e-300)
    counts = (seen.T @ seen) * trials / len(errors)
    covariances = _process_covariances(leads + 1.0, rates)
    prior = deviations[0] ** 2 * (covariances[3] + PRIOR_DRIFT * covariances[2])
    prior_weight = PRIOR_TRIALS / max(trials, 1) ** 1.5
    prior = np.minimum(prior, 9 * np.outer(deviations, deviations)) if counts.all() else prior
    target = (counts * correlation * np.outer(deviations, deviations) + prior_weight * prior) / (
        counts + prior_weight
    )
    scale = np.sqrt(target.diagonal())
    weights = (1 + len(leads) / 2 * np.eye(len(leads))) / np.outer(scale, scale)
    design = (covariances * weights).reshape(len(covariances), -1).T
    if len(leads) < 3:  # too few leads to separate the processes
        design[:, [1, 2, *range(4, len(covariances))]] = 0.0
        design[:, 0] *= len(leads) > 1
    lengths = np.linalg.norm(design, axis=0) + 1e-300
    return optimize.nnls(design / lengths, (target * weights).ravel(), maxiter=1000)[0] / lengths


class ErrorModel(NamedTuple):
    """A fitted model of forecast errors."""

    scales: Floats  # each process's standard deviation, in the order of `_process_covariances`
    decay_rates: Floats  # the coefficients of the AR(1) processes
    dof: float  # of Student's t

    def deviations(self, horizon: int) -> Floats:
        """The standard deviation of the error at each lead."""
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
        """Simulated errors, (PATHS, horizon)."""
        noise, level, slope, walk, *autoregressive = self.scales
        half, leads = PATHS // 2, np.arange(1, horizon + 1)
        paths = level * rng.normal(size=(half, 1)) + slope * rng.normal(size=(half, 1)) * leads
        steps = (noise, walk, *(autoregressive * np.sqrt(1 - self.decay_rates**2)))
        for size, rate in zip(steps, (0.0, 1.0, *self.decay_rates), strict=True):
            if size:
                paths += signal.lfilter([size], [1, -rate], rng.normal(size=(half, horizon)))
        paths *= np.sqrt(self.dof / rng.chisquare(self.dof, (half, 1)))
        return np.vstack([paths, -paths])  # mirrored, so that the median error is exactly 0


def fit(errors: Floats, trials: float) -> ErrorModel:
    """Fit `errors`, (origins, leads). `trials` is the effective number of independent origins."""
    scale, rates = np.nanmax(np.abs(errors)), np.exp(-1 / (np.array(DECAY_TIMES) * errors.shape[1]))
    variances = (
        _fit_variances(errors / scale, trials, rates)
        if scale > 1e-200
        else np.zeros(4 + len(rates))
    )
    return ErrorModel(
        (1 + SELECTION_MARGIN / trials) * scale * np.sqrt(variances), rates, MIN_DOF + trials
    )


def scale_by_phase(errors: Floats, phases: Ints, period: int) -> Floats:
    """The relative size of the errors at each phase of a cycle; 1 is average. For example, the
    output of a solar array is easy to forecast at night."""
    bins, known = min(period, PHASE_BINS), np.isfinite(errors)
    usual = np.nansum(np.abs(errors), axis=0) / known.sum(axis=0).clip(1) + 1e-300
    bin_indices, sizes = phases[known] * bins // period, (np.abs(errors) / usual)[known]
    prior = max(PHASE_PRIOR * period / bins, 8)  # pseudo-counts of average errors in each bin
    means = (np.bincount(bin_indices, sizes, bins) + prior) / (
        np.bincount(bin_indices, minlength=bins) + prior
    )
    middles = (np.arange(bins) + 0.5) * period / bins - 0.5
    return np.interp(np.arange(period), middles, means, period=period)


def simulate_mixture(
    weights: Floats, means: Floats, variances: Floats, dof: float, rng: np.random.Generator
) -> Floats:
    """Simulate paths from a mixture, given only each component's mean and variance at each step.

    `means` and `variances` are (components, horizon). The growth of a variance over the horizon
    shows how much of it is noise, a random walk, a slope error or a randomly changing slope.
    """
    steps, paths = np.arange(1.0, means.shape[1] + 1), []
    growths = np.array([np.ones(len(steps)), steps, steps**2, (steps**2).cumsum()])
    counts = rng.multinomial(PATHS, np.array(weights, float) / np.sum(weights, dtype=float))
    for mean, variance, count in zip(means, variances.clip(1e-200), counts, strict=True):
        design = (growths / variance * variance[0]).T
        sizes = optimize.nnls(design, np.ones(len(steps)), maxiter=1000)[0]
        noise, walk, slope, curvature = rng.normal(size=(4, count, len(steps)))
        parts = [noise, walk.cumsum(1), slope[:, :1] * steps, curvature.cumsum(1).cumsum(1)]
        errors = np.tensordot(np.sqrt(sizes), parts, 1) * np.sqrt(variance / (sizes @ growths))
        paths.append(mean + errors * np.sqrt(dof / rng.chisquare(dof, (count, 1))))
    return np.vstack(paths)
