"""The Kalman filter of a linear Gaussian model with one observed series.

    x[t] = T x[t-1] + w     w ~ N(0, s2 diag(q))
    y[t] = z . x[t] + v     v ~ N(0, s2 r)

The common scale s2 is concentrated out of the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Bools, Floats, Ints
from models.jit.compiler import vector_kernel

DIFFUSE_VARIANCE = 1e7


class System(NamedTuple):
    T: Floats
    z: Floats
    q: Floats
    r: float
    p0: Floats  # the first state's variances; its mean is 0


class FilterResult(NamedTuple):
    log_likelihood: float  # at the best scale
    scale: float
    scored_count: int  # observations
    log_determinant: float
    state: Floats
    mean: Floats  # (horizon,)
    variance: Floats  # (horizon,)
    covariance: Floats = np.zeros((0, 0))  # of `state`, in units of `scale`

    def log_likelihood_at(self, scale: float) -> float:
        misfit = self.scored_count * (math.log(2 * math.pi * scale) + self.scale / scale)
        return -0.5 * (misfit + self.log_determinant)


def run(system: System, y: Floats, skip: int, horizon: int = 0) -> FilterResult:
    """The first `skip` observations only place the state, and are not scored."""
    rows, columns = np.nonzero(system.T)
    sparse = (rows.copy(), columns.copy(), system.T[rows, columns])
    known = np.isfinite(y)
    ahead = np.zeros((2, horizon))
    _, z, q, r, p0 = system
    seen = np.where(known, y, 0.0)
    squares, logs, state, covariance = _run(*sparse, z, q, r, p0, seen, known, skip, ahead)
    count = int(known.sum()) - skip
    scale = max(squares / count, 1e-20)
    likelihood = -0.5 * (count * (math.log(2 * math.pi * scale) + 1) + logs)
    return FilterResult(
        likelihood, scale, count, logs, state, ahead[0], scale * ahead[1], covariance
    )


def simulate(
    system: System, filtered: FilterResult, count: int, rng: np.random.Generator
) -> Floats:
    """Simulated observations (count, horizon), with the doubt about the scale."""
    values, vectors = np.linalg.eigh(filtered.covariance)
    x = (rng.normal(size=(count, len(values))) * np.sqrt(values.clip(0))) @ vectors.T
    errors = np.sqrt(system.r) * rng.normal(size=(count, len(filtered.mean)))
    for h in range(len(filtered.mean)):
        x = x @ system.T.T + np.sqrt(system.q) * rng.normal(size=x.shape)
        errors[:, h] += x @ system.z
    variances = (
        filtered.scale * filtered.scored_count / rng.chisquare(filtered.scored_count, (count, 1))
    )
    return filtered.mean + np.sqrt(variances) * errors


@vector_kernel
def _run(
    rows: Ints,
    columns: Ints,
    entries: Floats,
    z: Floats,
    q: Floats,
    r: float,
    p0: Floats,
    y: Floats,
    known: Bools,
    skip: int,
    ahead: Floats,
) -> tuple[float, float, Floats, Floats]:
    k, n = len(z), len(y)
    x, moved, gain, last = np.zeros(k), np.zeros(k), np.zeros(k), np.zeros(k)
    P, half, turned = np.diag(p0), np.zeros((k, k)), np.zeros((k, k))
    squares, logs, last_P = 0.0, 0.0, P.copy()
    for t in range(n + ahead.shape[1]):
        moved[:], half[:] = 0.0, 0.0
        for e in range(len(rows)):
            i, j, entry = rows[e], columns[e], entries[e]
            moved[i] += entry * x[j]
            for c in range(k):
                half[i, c] += entry * P[j, c]
        for i in range(k):
            x[i], gain[i] = moved[i], 0.0
            for c in range(k):
                turned[i, c], P[i, c] = half[c, i], 0.0
            P[i, i] = q[i]
        for e in range(len(rows)):
            i, j, entry = rows[e], columns[e], entries[e]
            for c in range(k):
                P[i, c] += entry * turned[j, c]
        expected = variance = 0.0
        for i in range(k):
            if z[i] != 0.0:
                expected += z[i] * x[i]
                for c in range(k):
                    gain[c] += 0.5 * z[i] * (P[i, c] + P[c, i])
        for i in range(k):
            variance += z[i] * gain[i]
        variance = max(variance, 0.0) + r
        if t >= n:
            ahead[0, t - n], ahead[1, t - n] = expected, variance
        elif known[t]:
            error = y[t] - expected
            for i in range(k):
                share = gain[i] / variance
                x[i] += share * error
                for c in range(k):
                    P[i, c] -= share * gain[c]
            skip -= 1
            if skip < 0:
                squares += error * error / variance
                logs += math.log(variance)
        if t == n - 1:
            last, last_P = x.copy(), P.copy()
    return squares, logs, last, last_P


def seasonal_transition(period: int) -> Floats:
    """The transition under which any `period` successive effects sum to noise."""
    return np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])
