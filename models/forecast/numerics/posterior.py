"""Maximises and samples the posterior density of a few bounded parameters.

Forecasters use the samples to include parameter uncertainty in their intervals.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from models.arrays import Floats

LogDensity = Callable[[Floats], float]


def maximise(
    density: LogDensity, starts: Sequence[Sequence[float]], bounds: Floats, max_evaluations: int
) -> Floats:
    """Maximise by Nelder-Mead from the best of `starts`. `bounds` is (parameters, 2)."""
    start = max((np.clip(each, bounds[:, 0], bounds[:, 1]) for each in starts), key=density)
    towards_middle = np.where(start < bounds.mean(axis=1), 1.0, -1.0)
    steps = np.diag(towards_middle * np.minimum(np.ptp(bounds, axis=1) / 6, 1.0))
    simplex = np.vstack([start, start + steps])
    options = {"maxfev": max_evaluations, "xatol": 2e-3, "fatol": 2e-3, "initial_simplex": simplex}
    return optimize.minimize(
        lambda x: -density(x), start, method="Nelder-Mead", bounds=bounds, options=options
    ).x


def sample(
    density: LogDensity,
    mode: Floats,
    bounds: Floats,
    steps: int,
    keep: int,
    rng: np.random.Generator,
) -> Floats:
    """Run adaptive random-walk Metropolis from `mode` for `steps` steps. Discard the first quarter,
    and return `keep` evenly spaced draws from the rest."""
    d, peak = len(mode), density(mode)
    widths = np.minimum(np.ptp(bounds, axis=1) / 4, 2.0)
    for i in range(d):  # shrink each proposal width until a move of that size is plausible
        for _ in range(8):
            moves = (np.clip(mode + s * widths[i] * np.eye(d)[i], *bounds.T) for s in (-1, 1))
            if any(moved[i] != mode[i] and density(moved) > peak - 3 for moved in moves):
                break
            widths[i] /= 3
    chain, current, current_density, root = (
        np.empty((steps, d)),
        mode,
        peak,
        np.diag(widths / np.sqrt(d)),
    )
    for step in range(steps):
        if step and step % 100 == 0:
            covariance = np.atleast_2d(np.cov(chain[step // 4 : step].T)) + np.diag(
                (widths / 10) ** 2
            )
            root = np.linalg.cholesky(covariance * 4 / d)
        proposal = current + root @ rng.normal(size=d)
        if (proposal >= bounds[:, 0]).all() and (proposal <= bounds[:, 1]).all():
            proposal_density = density(proposal)
            if proposal_density - current_density > -rng.exponential():
                current, current_density = proposal, proposal_density
        chain[step] = current
    return chain[np.linspace(steps // 4, steps - 1, keep).astype(int)]
