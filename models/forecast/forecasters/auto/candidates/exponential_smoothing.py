"""Exponential smoothing with a damped slope, averaged over its parameters (Hyndman et al. 2008).

    y[t] = l + phi b + e        l <- l + phi b + alpha e        b <- phi b + beta e

l is the level, b the slope and e the one-step error. The errors are linear in the initial level and
slope, so least squares gives those. The forecasts for a grid of (alpha, beta, phi) are then
averaged, weighted by their likelihoods. Unlike the maximum, this does not overfit a short series.

>>> forecast(3 + 2.0 * np.arange(20), 2, LINEAR_TREND).round(3).tolist()
[43.0, 45.0]
"""

from itertools import product

import numpy as np

from models.arrays import Floats
from models.jit.compiler import vector_kernel

_ALPHAS = (0.003, 0.02, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)


def _grid(shares: tuple[float, ...], dampings: tuple[float, ...]) -> Floats:
    """A grid with the rows alpha, beta and phi. `shares` are values of beta / alpha."""
    points = [(a, a * share, phi) for a, share, phi in product(_ALPHAS, shares, dampings)]
    return np.array(points).T.copy()


LEVEL = _grid((0.0,), (0.0,))
CONSTANT_DRIFT = _grid((0.0,), (1.0,))
DAMPED_TREND = _grid((0.01, 0.1, 0.3), (0.8, 0.9, 0.97))
LINEAR_TREND = _grid((0.0, 0.003, 0.02, 0.1, 0.3), (1.0,))


@vector_kernel
def _run(y: Floats, grid: Floats) -> tuple[Floats, Floats, Floats]:
    """Run the smoother three times for each grid point: on `y` from a zero state, on zeros from a
    level of 1, and on zeros from a slope of 1. Any initial state is a linear combination of these.

    Return each run's last level and slope, and the sums of products of the runs' errors.
    """
    alpha, beta, phi, size = grid[0], grid[1], grid[2], grid.shape[1]
    level, slope, error = np.zeros((3, size)), np.zeros((3, size)), np.zeros((3, size))
    products = np.zeros((3, 3, size))
    level[1], slope[2] = 1.0, 1.0
    for value in y:
        for i in range(3):
            observed = value if i == 0 else 0.0
            for p in range(size):
                rise = phi[p] * slope[i, p]
                e = observed - level[i, p] - rise
                e = e if abs(e) > 1e-100 else 0.0  # subnormal numbers are slow
                level[i, p] = observed - (1.0 - alpha[p]) * e
                slope[i, p], error[i, p] = (rise if abs(rise) > 1e-100 else 0.0) + beta[p] * e, e
            for j in range(i + 1):
                for p in range(size):
                    products[i, j, p] += error[i, p] * error[j, p]
    return level, slope, products


def fit(y: Floats, grid: Floats) -> tuple[Floats, Floats, Floats]:
    """The last level, the last slope and the weight for each grid point."""
    level, slope, products = _run(y - y[0], grid)
    (yy, _, _), (ly, ll, _), (sy, sl, ss) = products
    ss = ss + (grid[2] == 0)  # if phi is 0 the initial slope has no effect; avoid dividing by 0
    determinant = ll * ss - sl * sl
    initial = np.array([np.ones(len(yy)), sl * sy - ss * ly, sl * ly - ll * sy])
    initial[1:] /= determinant
    squares = np.maximum(yy + initial[1] * ly + initial[2] * sy, 1e-14 * yy.max() + 1e-300)
    log_likelihood = -0.5 * ((len(y) - 2) * np.log(squares) + np.log(determinant))
    weights = np.exp(log_likelihood - log_likelihood.max())
    return (
        y[0] + (initial * level).sum(axis=0),
        (initial * slope).sum(axis=0),
        weights / weights.sum(),
    )


def forecast(y: Floats, horizon: int, grid: Floats) -> Floats:
    level, slope, weights = fit(y, grid)
    dampings, damping_index = np.unique(grid[2], return_inverse=True)
    slope_multiples = (dampings[:, None] ** np.arange(1, horizon + 1)).cumsum(axis=1)
    return weights @ level + np.bincount(damping_index, weights * slope) @ slope_multiples
