"""Carrying the uncertainty of a few parameters into a forecast."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from models.arrays import Floats

LogDensity = Callable[[Floats], float]


def maximise(
    density: LogDensity, starts: Sequence[Sequence[float]], bounds: Floats, max_evaluations: int
) -> Floats:
    """Climb from the best of `starts`, inside `bounds` of shape (d, 2), in `most` evaluations."""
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
    """Adaptive random-walk Metropolis from the mode; the first quarter is discarded."""
    d, top = len(mode), density(mode)
    widths = np.minimum(np.ptp(bounds, axis=1) / 4, 2.0)
    for i in range(d):  # shrink each width until a move that far is plausible
        for _ in range(8):
            moves = (np.clip(mode + s * widths[i] * np.eye(d)[i], *bounds.T) for s in (-1, 1))
            if any(moved[i] != mode[i] and density(moved) > top - 3 for moved in moves):
                break
            widths[i] /= 3
    chain, here, value, root = np.empty((steps, d)), mode, top, np.diag(widths / np.sqrt(d))
    for step in range(steps):
        if step and step % 100 == 0:
            spread = np.atleast_2d(np.cov(chain[step // 4 : step].T)) + np.diag((widths / 10) ** 2)
            root = np.linalg.cholesky(spread * 4 / d)
        there = here + root @ rng.normal(size=d)
        if (there >= bounds[:, 0]).all() and (there <= bounds[:, 1]).all():
            proposed = density(there)
            if proposed - value > -rng.exponential():
                here, value = there, proposed
        chain[step] = here
    return chain[np.linspace(steps // 4, steps - 1, keep).astype(int)]
