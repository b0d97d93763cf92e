"""The probability that a step or slope change has begun, computed on a series' block means.

The filter's baselines include random walks, which absorb a slow drift. Here "no change" is
correlated noise around a constant, and the data are one ring buffer of the history. The rules call
this only when a measure exceeds its limit, so it is solved in closed form and not recursively:

    y = mean + size g + noise,    noise[t] = PHI noise[t-1] + e[t],    e ~ N(0, var)

`g` is the shape of a hypothesis: a step or a ramp from its onset, which ends at 1. The mean and
`var` are unknown, and size ~ N(0, tau^2 var). After y and g are whitened and centred, the Bayes
factor for n values is

    BF = (1 + tau^2 g'g)^(-1/2) (1 - tau^2 (g'y)^2 / ((1 + tau^2 g'g) y'y))^(-(n-1)/2)

>>> y = np.random.default_rng(0).normal(size=60) + 5 * (np.arange(60) >= 50)
>>> found = posterior(y, 0.005, 1)
>>> found.is_step, found.age, round(found.after - found.before), found.probability > 0.99
(True, 10, 5, True)
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.detector import constants
from models.jit.compiler import kernel, vector_kernel

PHIS = np.unique([*constants.AR_COEFFICIENT, constants.WALK_AR_COEFFICIENT])


class Posterior(NamedTuple):
    """The probability of any change, and a description of the most probable one."""

    probability: float
    is_step: bool
    age: int  # entries since the onset, the first included
    before: float
    after: float


class _Design(NamedTuple):
    """The matrices that depend only on the number of values."""

    whiten: Floats  # (baselines, n, n); also subtracts the mean
    log_prior: Floats  # (baselines,); includes the term from integrating out the mean
    shapes: Floats  # (hypotheses, n): steps, then ramps
    white_shapes: Floats  # (baselines, hypotheses, n)
    shrinking: Floats  # (baselines, hypotheses): tau^2 / (1 + tau^2 g'g)
    penalty: Floats  # (baselines, hypotheses): log(1 + tau^2 g'g)


@cache
def _design(n: int) -> _Design:
    whiten = np.eye(n) - PHIS[:, None, None] * np.eye(n, k=-1)
    whiten[:, 0, 0] = np.sqrt(1 - PHIS**2)
    ones = whiten.sum(axis=2)
    norms = (ones**2).sum(axis=1)
    centred = (np.eye(n) - ones[:, :, None] * ones[:, None, :] / norms[:, None, None]) @ whiten
    onset_ages = np.arange(1, n - constants.SHORT_WINDOW + 1)[:, None]
    ages = (np.arange(1, n + 1) - n + onset_ages).clip(0)
    shapes = np.vstack([ages > 0, ages / onset_ages])
    white = shapes @ centred.mT
    tau2 = (constants.STEP_SCALE**2 * 2 / (1 - PHIS**2))[:, None]
    sizes = tau2 * (white**2).sum(axis=2)
    log_prior = np.log(whiten[:, 0, 0] / np.sqrt(norms))
    return _Design(centred, log_prior, shapes, white, tau2 / (1 + sizes), np.log1p(sizes))


@vector_kernel
def _products(rows: Floats, y: Floats) -> Floats:
    """`rows @ y`, for arrays so small that a call to BLAS costs more than the sums."""
    result = np.empty(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for i in range(len(y)):
            total += rows[row, i] * y[i]
        result[row] = total
    return result


@kernel
def _odds(
    design: _Design, y: Floats, hazard: float, direction: int, youngest: int
) -> tuple[Floats, float]:
    """The weight of each hypothesis and of "no change", summed over the baselines."""
    n, (baselines, hypotheses) = len(y), design.penalty.shape
    log_no_change = design.log_prior.copy()
    log_changes = np.full((baselines, hypotheses), -np.inf)
    log_no_change[-1] += math.log(constants.WALK_PRIOR)
    for baseline in range(baselines):
        white = _products(design.whiten[baseline], y)
        yy = (white * white).sum() + 1e-12
        gy = _products(design.white_shapes[baseline], white)
        log_no_change[baseline] -= 0.5 * (n - 1) * math.log(yy)
        for hypothesis in range(hypotheses):
            if (
                direction * gy[hypothesis] > 0
                and hypothesis % (n - constants.SHORT_WINDOW) + 1 >= youngest
            ):
                fit = (n - 1) * math.log1p(
                    -design.shrinking[baseline, hypothesis] * gy[hypothesis] ** 2 / yy
                )
                log_changes[baseline, hypothesis] = (
                    log_no_change[baseline]
                    - 0.5 * (design.penalty[baseline, hypothesis] + fit)
                    + math.log(hazard)
                )
    largest, odds = max(log_changes.max(), log_no_change.max()), np.zeros(hypotheses)
    for baseline in range(baselines):
        for hypothesis in range(hypotheses):
            odds[hypothesis] += math.exp(log_changes[baseline, hypothesis] - largest)
    return odds, np.exp(log_no_change - largest).sum()


@kernel
def _posterior(
    design: _Design, y: Floats, hazard: float, direction: int, youngest: int
) -> tuple[float, bool, int, float, float]:
    scaled = (y - y[0]) / (y.max() - y.min() if y.max() > y.min() else 1.0)
    odds, no_change = _odds(design, scaled, hazard, direction, youngest)
    steps, ramps = odds[: len(odds) // 2], odds[len(odds) // 2 :]
    is_step = bool(steps.sum() >= ramps.sum())
    best = int(steps.argmax() if is_step else len(steps) + ramps.argmax())
    shape = design.shapes[best] - design.shapes[best].mean()
    size = (shape * y).sum() / (shape * shape).sum()
    before = y.mean() - size * design.shapes[best].mean()
    return (
        odds.sum() / (odds.sum() + no_change),
        is_step,
        best % len(steps) + 1,
        before,
        before + size,
    )


def posterior(y: Floats, hazard: float, direction: int, youngest: int = 1) -> Posterior:
    """The posterior that a change in `direction` began in `y`, at least `youngest` entries ago."""
    y = np.array(y, np.float64)
    return Posterior(*_posterior(_design(len(y)), y, float(hazard), direction, youngest))
