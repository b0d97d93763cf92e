"""The filter's question, asked of a series' block means: has a step or a slope change begun?

Among the filter's baselines are random walks, which swallow a slow drift. Here "no change" is
correlated noise around a constant, and the observations are one ring of the record. The judge
asks only when the record is broken, so the bank of Kalman filters is solved in one piece:

    y = mean + size g + noise,    noise[t] = PHI noise[t-1] + e[t],    e ~ N(0, var)

`g` is a hypothesis' shape, a step or a ramp from its onset, which ends at 1. The mean and `var`
are unknown, and size ~ N(0, tau^2 var). Whiten y and g, take the mean out of both, and

    BF = (1 + tau^2 g'g)^(-1/2) (1 - tau^2 (g'y)^2 / ((1 + tau^2 g'g) y'y))^(-(n-1)/2)

>>> y = np.random.default_rng(0).normal(size=60) + 5 * (np.arange(60) >= 50)
>>> found = posterior(y, 0.005, 1)
>>> found.is_step, found.ago, round(found.after - found.before), found.probability > 0.99
(True, 10, 5, True)
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.detector import constants as K
from models.jit.compiler import kernel, vector_kernel

PHIS = np.unique([*K.AR_COEFFICIENT, K.WALK_AR_COEFFICIENT])


class Posterior(NamedTuple):
    probability: float
    is_step: bool
    age: int  # entries since the onset, the first included
    before: float
    after: float


class _Design(NamedTuple):
    whiten: Floats  # (baselines, n, n), which also takes the mean out
    log_prior: Floats  # (baselines,), with what integrating out the mean leaves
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
    agos = np.arange(1, n - K.SHORT_WINDOW + 1)[:, None]
    ages = (np.arange(1, n + 1) - n + agos).clip(0)
    shapes = np.vstack([ages > 0, ages / agos])
    white, tau2 = shapes @ centred.mT, (K.STEP_SCALE**2 * 2 / (1 - PHIS**2))[:, None]
    sizes, log_prior = tau2 * (white**2).sum(axis=2), np.log(whiten[:, 0, 0] / np.sqrt(norms))
    return _Design(centred, log_prior, shapes, white, tau2 / (1 + sizes), np.log1p(sizes))


@vector_kernel
def _products(rows: Floats, y: Floats) -> Floats:
    """`rows @ y`, at sizes for which a call to BLAS costs more than the sums."""
    found = np.empty(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for i in range(len(y)):
            total += rows[row, i] * y[i]
        found[row] = total
    return found


@kernel
def _odds(
    bank: _Design, y: Floats, hazard: float, direction: int, youngest: int
) -> tuple[Floats, float]:
    """Each hypothesis' weight, and that of no change, summed over the baselines."""
    n, (baselines, hypotheses) = len(y), bank.penalty.shape
    nulls, changes = bank.log_prior.copy(), np.full((baselines, hypotheses), -np.inf)
    nulls[-1] += math.log(K.WALK_PRIOR)
    for b in range(baselines):
        white = _products(bank.whiten[b], y)
        yy, gy = (white * white).sum() + 1e-12, _products(bank.white_shapes[b], white)
        nulls[b] -= 0.5 * (n - 1) * math.log(yy)
        for h in range(hypotheses):
            if direction * gy[h] > 0 and h % (n - K.SHORT_WINDOW) + 1 >= youngest:
                fit = (n - 1) * math.log1p(-bank.shrinking[b, h] * gy[h] ** 2 / yy)
                changes[b, h] = nulls[b] - 0.5 * (bank.penalty[b, h] + fit) + math.log(hazard)
    most, odds = max(changes.max(), nulls.max()), np.zeros(hypotheses)
    for b in range(baselines):
        for h in range(hypotheses):
            odds[h] += math.exp(changes[b, h] - most)
    return odds, np.exp(nulls - most).sum()


@kernel
def _posterior(
    bank: _Design, y: Floats, hazard: float, direction: int, youngest: int
) -> tuple[float, bool, int, float, float]:
    scaled = (y - y[0]) / (y.max() - y.min() if y.max() > y.min() else 1.0)
    odds, against = _odds(bank, scaled, hazard, direction, youngest)
    steps, ramps = odds[: len(odds) // 2], odds[len(odds) // 2 :]
    is_step = bool(steps.sum() >= ramps.sum())
    best = int(steps.argmax() if is_step else len(steps) + ramps.argmax())
    shape = bank.shapes[best] - bank.shapes[best].mean()
    size = (shape * y).sum() / (shape * shape).sum()
    before = y.mean() - size * bank.shapes[best].mean()
    return (
        odds.sum() / (odds.sum() + against),
        is_step,
        best % len(steps) + 1,
        before,
        before + size,
    )


def posterior(y: Floats, hazard: float, direction: int, youngest: int = 1) -> Posterior:
    """P(a change this way began within `y`, at least `youngest` entries ago), and the likeliest."""
    y = np.array(y, np.float64)
    return Posterior(*_posterior(_design(len(y)), y, float(hazard), direction, youngest))
