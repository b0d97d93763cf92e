"""The classic multi-state Kalman filter in its general form.

This is Harrison and Stevens (1976), with the symbols of Hiradate's equations 4 and 8 to 10:

    y[t]     = F theta[t] + v          v ~ N(0, V[j])       y: (m,)    F: (m, k)
    theta[t] = G theta[t-1] + H w      w ~ N(0, W[j])       theta: (k,)

The state j follows a Markov chain. Each observation updates one filter for every pair of previous
and present state. These are then collapsed to one filter per state by matching moments.

>>> model = linear_growth(0.5, HIRADATE_PRIOR)
>>> y = np.array([10, 10.2, 9.9, 10.1, 16, 16.1]).reshape(1, -1, 1)
>>> result = run(model, y, np.array([10.0, 0.0]), np.eye(2))
>>> STATES[result.previous[0, -1].argmax()]
'step'
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.jit.compiler import kernel

STATES = ("steady", "step", "slope", "transient")
HARRISON_STEVENS_PRIOR = (0.9, 0.003, 0.003, 0.094)
HIRADATE_PRIOR = (0.7, 0.1, 0.1, 0.1)
# Each state's variances, in units of the steady observation variance.
OBSERVATION_VARIANCE = (1.0, 1.0, 1.0, 101.0)
LEVEL_VARIANCE = (0.0, 100.0, 0.0, 0.0)
SLOPE_VARIANCE = (0.0, 0.0, 1.0, 0.0)


@dataclass(frozen=True)
class Model:
    F: Floats  # (m, k), or (observations, m, k) where it changes with time
    G: Floats  # (k, k)
    H: Floats  # (k, r)
    V: Floats  # (states, m, m)
    W: Floats  # (states, r, r)
    transition: Floats  # (states, states); row i is the next state's distribution after i
    initial: Floats  # (states,)


class Result(NamedTuple):
    """Each array begins with the axes (series, observation)."""

    forecast: Floats  # (m,) made one step before
    mean: Floats  # (k,)
    probability: Floats  # (states,) of the present state
    previous: Floats  # (states,) of the last state, now that one more observation is known
    log_likelihood: Floats


def linear_growth(variance: float, prior: tuple[float, ...]) -> Model:
    """The four-state model of level and slope."""
    growth = np.array([[1.0, 1.0], [0.0, 1.0]])
    return Model(
        F=np.array([[1.0, 0.0]]),
        G=growth,
        H=growth,
        V=variance * np.reshape(OBSERVATION_VARIANCE, (4, 1, 1)),
        W=variance
        * np.array([np.diag(pair) for pair in zip(LEVEL_VARIANCE, SLOPE_VARIANCE, strict=True)]),
        transition=np.tile(prior, (4, 1)),
        initial=np.array(prior),
    )


def run(model: Model, y: Floats, m0: Floats, c0: Floats) -> Result:
    """Filter a batch `y` of shape (series, observations, m). NaN marks a missing component.

    `m0` and `c0` are the prior mean and covariance of theta.
    """
    series, length, m = y.shape
    states, k = len(model.initial), len(model.G)
    if model.F.shape[-2:] != (m, k) or model.V.shape != (states, m, m):
        raise ValueError(f"F must be {m} x {k} and V {states} x {m} x {m} for these observations")
    if not np.allclose(model.transition.sum(axis=1), 1.0):
        raise ValueError("each row of the transition matrix must sum to 1")
    result = Result(*(np.zeros((series, length, *n)) for n in ([m], [k], [states], [states], [])))
    inputs = (
        np.broadcast_to(model.F, (length, m, k)),
        model.G,
        model.V,
        model.H @ model.W @ model.H.T,
        model.transition,
        model.initial,
        y,
        np.broadcast_to(m0, (series, k)),
        np.broadcast_to(c0, (series, k, k)),
    )
    arrays = [np.array(array, dtype=np.float64, order="C") for array in inputs]
    _run(*arrays, *list(result))
    return result


@kernel
def _update(F: Floats, V: Floats, y: Floats, a: Floats, R: Floats) -> tuple[Floats, Floats, float]:
    """One Kalman update from the prior N(a, R). Return mean, covariance and log density of `y`."""
    present = np.flatnonzero(~np.isnan(y))
    if not len(present):
        return a, R, 0.0
    F = F[present]
    error = y[present] - F @ a
    B = F @ R @ F.T + V[present][:, present]
    inverse = np.linalg.inv(B)
    A = R @ F.T @ inverse
    log_density = -0.5 * (error @ inverse @ error + np.linalg.slogdet(2.0 * math.pi * B)[1])
    C = R - A @ B @ A.T
    return a + A @ error, 0.5 * (C + C.T), log_density


@kernel
def _run(
    F: Floats,
    G: Floats,
    V: Floats,
    Q: Floats,
    transition: Floats,
    initial: Floats,
    y: Floats,
    m0: Floats,
    c0: Floats,
    forecast: Floats,
    mean: Floats,
    probability: Floats,
    previous: Floats,
    log_likelihood: Floats,
) -> None:
    """Fill the last five arrays. `Q` is H W H'.

    For series `s` at time `t`, each of the `h` states has probability `p`, mean `m` and covariance
    `C`.
    """
    h, k = len(initial), len(G)
    m, C = np.empty((h, k)), np.empty((h, k, k))
    pair_m = np.empty((h, h, k))
    pair_C = np.empty((h, h, k, k))
    pair_p = np.empty((h, h))
    for s in range(len(y)):
        p = initial.copy()
        for i in range(h):
            m[i], C[i] = m0[s], c0[s]
        for t in range(y.shape[1]):
            for i in range(h):
                a, R = G @ m[i], G @ C[i] @ G.T
                forecast[s, t] += p[i] * (F[t] @ a)
                for j in range(h):
                    pair_m[i, j], pair_C[i, j], density = _update(F[t], V[j], y[s, t], a, R + Q[j])
                    pair_p[i, j] = density + np.log(p[i] * transition[i, j])
            largest = pair_p.max()
            weight = np.exp(pair_p - largest)
            log_likelihood[s, t] = largest + math.log(weight.sum())
            weight /= weight.sum()
            p = weight.sum(axis=0)
            probability[s, t], previous[s, t] = p, weight.sum(axis=1)
            for j in range(h):
                share = weight[:, j] / p[j] if p[j] > 0.0 else np.full(h, 1.0 / h)
                m[j], C[j] = 0.0, 0.0
                for i in range(h):
                    m[j] += share[i] * pair_m[i, j]
                for i in range(h):
                    deviation = pair_m[i, j] - m[j]
                    C[j] += share[i] * (pair_C[i, j] + np.outer(deviation, deviation))
                mean[s, t] += p[j] * m[j]
