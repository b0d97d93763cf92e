"""Central prediction intervals. `level` is the probability that an interval covers."""

import numpy as np
from scipy import special

from models.arrays import Floats


def path_interval(paths: Floats, level: float) -> tuple[Floats, Floats]:
    """The interval at each step, from simulated paths of shape (paths, horizon)."""
    lower, upper = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return lower, upper


def mixture_interval(
    weights: Floats, means: Floats, deviations: Floats, dof: float, level: float
) -> tuple[Floats, Floats]:
    """The interval of a mixture of Student's t distributions, found by bisection. `means` and
    `deviations` are (components, horizon)."""
    ends = []
    for probability in ((1 - level) / 2, (1 + level) / 2):
        quantiles = means + deviations * special.stdtrit(dof, probability)
        low, high = quantiles.min(axis=0), quantiles.max(axis=0)
        for _ in range(24):
            middle = (low + high) / 2
            is_below = (
                weights @ special.stdtr(dof, (middle - means) / (deviations + 1e-300)) < probability
            )
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        ends.append((low + high) / 2)
    return ends[0], ends[1]
