"""The Kalman filter for a linear Gaussian state-space model with one observed series.

    x[t] = T x[t-1] + w     w ~ N(0, s2 diag(q))
    y[t] = z . x[t] + v     v ~ N(0, s2 r)

x is the state vector and P its covariance. The common scale s2 is concentrated out of the
likelihood: its maximum likelihood value has a closed form, so optimisers need not search for it.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Bools, Floats, Ints
from models.jit.compiler import vector_kernel

DIFFUSE_VARIANCE = 1e7  # for an initial state about which nothing is known


class System(NamedTuple):
    """The model's matrices, named as in the module's docstring."""

    T: Floats
    z: Floats
    q: Floats
    r: float
    p0: Floats  # the variances of the initial state, whose mean is 0


class FilterResult(NamedTuple):
    """The likelihood, the last state and the forecast of a Kalman filter run."""

    log_likelihood: float  # at `scale`
    scale: float  # the maximum likelihood value of s2
    scored_count: int  # the number of observations in the likelihood
    log_determinant: float  # the sum of the logs of their prediction variances, for s2 = 1
    state: Floats  # after the last observation
    mean: Floats  # of the forecast, (horizon,)
    variance: Floats  # of the forecast, (horizon,)
    covariance: Floats = np.zeros((0, 0))  # of `state`, in units of `scale`

    def log_likelihood_at(self, scale: float) -> float:
        misfit = self.scored_count * (math.log(2 * math.pi * scale) + self.scale / scale)
        return -0.5 * (misfit + self.log_determinant)


def run(system: System, y: Floats, skip: int, horizon: int = 0) -> FilterResult:
    """Filter `y` and forecast. The first `skip` observations only initialise the state, and are not
    part of the likelihood."""
    rows, columns = np.nonzero(system.T)
    sparse = (rows.copy(), columns.copy(), system.T[rows, columns])
    known = np.isfinite(y)
    ahead = np.zeros((2, horizon))
    _, z, q, r, p0 = system
    values = np.where(known, y, 0.0)
    squares, log_determinant, state, covariance = _run(
        *sparse, z, q, r, p0, values, known, skip, ahead
    )
    count = int(known.sum()) - skip
    scale = max(squares / count, 1e-20)
    likelihood = -0.5 * (count * (math.log(2 * math.pi * scale) + 1) + log_determinant)
    return FilterResult(
        likelihood, scale, count, log_determinant, state, ahead[0], scale * ahead[1], covariance
    )


def simulate(
    system: System, filtered: FilterResult, count: int, rng: np.random.Generator
) -> Floats:
    """Simulate future observations, (count, horizon), including the uncertainty about the scale."""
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
    """The filter loop. T is sparse: `entries` at `rows` and `columns`. The forecast's means and
    variances are written to the two rows of `ahead`."""
    k, n = len(z), len(y)
    x, Tx, gain, last_x = np.zeros(k), np.zeros(k), np.zeros(k), np.zeros(k)
    P, TP, TP_transposed = np.diag(p0), np.zeros((k, k)), np.zeros((k, k))
    squares, log_determinant, last_P = 0.0, 0.0, P.copy()
    for t in range(n + ahead.shape[1]):
        # Predict: x = T x and P = T P T' + diag(q).
        Tx[:], TP[:] = 0.0, 0.0
        for e in range(len(rows)):
            i, j, entry = rows[e], columns[e], entries[e]
            Tx[i] += entry * x[j]
            for c in range(k):
                TP[i, c] += entry * P[j, c]
        for i in range(k):
            x[i], gain[i] = Tx[i], 0.0
            for c in range(k):
                TP_transposed[i, c], P[i, c] = TP[c, i], 0.0
            P[i, i] = q[i]
        for e in range(len(rows)):
            i, j, entry = rows[e], columns[e], entries[e]
            for c in range(k):
                P[i, c] += entry * TP_transposed[j, c]
        # The prediction of y and its variance. `gain` is P z, not yet divided by the variance.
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
                log_determinant += math.log(variance)
        if t == n - 1:
            last_x, last_P = x.copy(), P.copy()
    return squares, log_determinant, last_x, last_P


def seasonal_transition(period: int) -> Floats:
    """The transition of a dummy seasonal model, in which `period` successive effects sum to 0."""
    return np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])
