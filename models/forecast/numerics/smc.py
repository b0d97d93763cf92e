"""Kitagawa's particle filter for a trend, an AR part and stochastic volatility (Chu, eq. 13-22).

    x[t] = T x[t-1] + e      e has variance q[0] g[t] for the trend, and q[a] for the AR part
    h[t] = h[t-1] + N(0, volatility)      or, for order 2, 2 h[t-1] - h[t-2] + N(0, volatility)
    y[t] = z . x[t] + N(0, exp(h[t]))

x is the state vector, with covariance P, and h is the log variance of the observation noise. Each
noise family is Gaussian once its random scale g is known.

The bootstrap sampler draws x, as the paper does. The marginal (Rao-Blackwellised) sampler draws
only g and h, and runs a Kalman filter for x in each particle. It stays accurate when a variance is
so small that a bootstrap filter would collapse to one particle.

The last axis of each array is the particle, `p`, so that the compiler can vectorise the loops.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Ints
from models.jit.compiler import kernel, vector_kernel
from models.jit.exponential import exp

GAUSSIAN, PEARSON, MIXTURE = 0, 1, 2
RARE_SHARE, RARE_SCALE = 0.02, 100.0  # the probability and the g of the mixture's wide component
MAX_SCALE, MAX_LOG_NOISE = 1e8, 200.0


class Model(NamedTuple):
    """The model's parameters, named as in the module's docstring."""

    T: Floats
    z: Floats
    q: Floats
    log_noise: float  # the initial h
    volatility: float
    family: int  # GAUSSIAN, PEARSON or MIXTURE
    dof: float  # for PEARSON with shape b, 2 b - 1
    m0: Floats  # the mean of the state before the first observation
    root0: Floats  # root0 @ root0.T is the covariance of the state before the first observation
    volatility_order: int = 1


class ParticleSet(NamedTuple):
    """The particles after the last observation, and the results of the run."""

    log_likelihood: float
    weights: Floats  # (particles,)
    x: Floats  # (k, particles)
    P: Floats  # (k, k, particles); empty for the bootstrap sampler
    h: Floats  # (particles,)
    smoothed: Floats  # (observations, 4): fixed-lag estimates of trend, AR part, h and log g
    min_effective_size: float  # the lowest effective sample size at any step
    h_slope: Floats = np.zeros(0)  # (particles,); all 0 for volatility of order 1


@kernel
def draw_scale(family: int, dof: float, rng: np.random.Generator) -> float:
    """Draw g, the factor on the variance of the trend's noise."""
    if family == PEARSON:
        return min(1.0 / (rng.chisquare(dof) + 1e-300), MAX_SCALE)
    return RARE_SCALE if family == MIXTURE and rng.random() < RARE_SHARE else 1.0


@vector_kernel
def resample(weights: Floats, offset: float, parents: Ints) -> None:
    """Systematic resampling: write each new particle's parent to `parents`. `weights` must sum to
    1, and `offset` is uniform in [0, 1)."""
    n, cumulative = len(weights), 0.0
    parents[:] = 0
    for i in range(n - 1):  # mark where each particle's children end, then count the marks
        cumulative += weights[i]
        end = int(cumulative * n + 1.0 - offset)
        if end < n:
            parents[end] += 1
    for i in range(1, n):
        parents[i] += parents[i - 1]


@vector_kernel
def _multiply(T: Floats, rows: Floats, out: Floats) -> None:
    """out = T @ rows, for a small sparse T."""
    for i in range(len(T)):
        out[i] = 0.0
        for j in range(len(T)):
            if T[i, j] != 0.0:
                entry, source, target = T[i, j], rows[j], out[i]
                for p in range(len(target)):
                    target[p] += entry * source[p]


@vector_kernel
def _predict_covariance(T: Floats, q: Floats, g: Floats, P: Floats, spare: Floats) -> None:
    """P = T P T' + diag(q) for each particle, with the trend's q scaled by g."""
    k = len(T)
    _multiply(T, P.reshape(k, -1), spare.reshape(k, -1))
    for i in range(k):
        _multiply(T, spare[i], P[i])
        for p in range(len(g)):
            P[i, i, p] += q[i] * (g[p] if i == 0 else 1.0)


@vector_kernel
def _observe(
    z: Floats,
    y: float,
    x: Floats,
    P: Floats,
    noise: Floats,
    error: Floats,
    variance: Floats,
    gain: Floats,
) -> None:
    """Write each particle's prediction error and its variance. For the marginal sampler, also apply
    the Kalman update to x and P. The entries of z must be 0 or 1."""
    k, n = x.shape
    error[:], gain[:] = y, 0.0
    for p in range(n):
        variance[p] = noise[p]
    for observed in np.flatnonzero(z):
        for p in range(n):
            error[p] -= x[observed, p]
        for j in range(len(P)):
            for p in range(n):
                gain[j, p] += 0.5 * (P[observed, j, p] + P[j, observed, p])
    if len(P):
        for observed in np.flatnonzero(z):
            for p in range(n):
                variance[p] += gain[observed, p]
        for p in range(n):
            variance[p] = max(variance[p], noise[p])
        for i in range(k):
            for p in range(n):
                x[i, p] += gain[i, p] * error[p] / variance[p]
            for j in range(k):
                for p in range(n):
                    P[i, j, p] -= gain[i, p] * gain[j, p] / variance[p]


@vector_kernel
def reweight(weights: Floats, error: Floats, variance: Floats) -> tuple[float, float]:
    """Multiply the weights by the Gaussian density of each error, and normalise them. Return the
    observation's log likelihood and the effective sample size. `error` is overwritten."""
    smallest = 1e300
    for p in range(len(weights)):
        error[p] = 0.5 * error[p] * error[p] / variance[p]
        smallest = min(smallest, error[p])
    total = squares = 0.0
    for p in range(len(weights)):
        weights[p] = weights[p] * exp(smallest - error[p]) / math.sqrt(variance[p]) + 1e-300
        total += weights[p]
    for p in range(len(weights)):
        weights[p] /= total
        squares += weights[p] * weights[p]
    return math.log(total) - smallest - 0.5 * math.log(2.0 * math.pi), 1.0 / squares


@vector_kernel
def _noise_variances(h: Floats, noise: Floats) -> None:
    """noise = exp(h). The fast `exp` is called only with arguments that are not positive."""
    for p in range(len(h)):
        small = exp(-abs(h[p]))
        noise[p] = small if h[p] < 0.0 else 1.0 / small


@kernel
def copy_from_parents(rows: Floats, parents: Ints, spare: Floats) -> None:
    for row in rows:
        for p in range(len(parents)):
            spare[p] = row[parents[p]]
        for p in range(len(parents)):
            row[p] = spare[p]


@kernel
def _run(
    model: Model, y: Floats, n: int, marginal: bool, lag: int, rng: np.random.Generator
) -> ParticleSet:
    k, size = len(model.z), len(model.z) if marginal else 0
    x, Tx, gain = np.empty((k, n)), np.empty((k, n)), np.empty((size, n))
    P, spare_P = np.empty((size, size, n)), np.empty((size, size, n))
    for p in range(n):
        start = model.m0 if marginal else model.m0 + model.root0 @ rng.standard_normal(k)
        x[:, p] = start
    covariance = model.root0 @ model.root0.T
    for i in range(size):
        for j in range(size):
            P[i, j] = covariance[i, j]
    h, g, weights = np.zeros((model.volatility_order, n)), np.ones(n), np.full(n, 1.0 / n)
    h[0] = model.log_noise  # for order 2, the second row is the slope of h
    noise, error, variance, parents = np.empty(n), np.empty(n), np.empty(n), np.empty(n, np.int64)
    ar_index = np.flatnonzero(model.z)[-1]  # the AR part's position in x; 0 if there is none
    recent, smoothed = np.zeros((lag + 1, 4, n)), np.zeros((len(y) if lag >= 0 else 0, 4))
    log_likelihood, min_effective, step = 0.0, float(n), math.sqrt(model.volatility)
    for t in range(len(y)):
        if model.family != GAUSSIAN:
            for p in range(n):
                g[p] = draw_scale(model.family, model.dof, rng)
        if step > 0.0:
            for p in range(n):
                h[-1, p] += step * rng.standard_normal()
            for p in range(n * (len(h) - 1)):
                h[0, p] = min(max(h[0, p] + h[1, p], -MAX_LOG_NOISE), MAX_LOG_NOISE)
        _multiply(model.T, x, Tx)
        x, Tx = Tx, x
        if marginal:
            _predict_covariance(model.T, model.q, g, P, spare_P)
        else:
            for i in range(k):
                for p in range(n if model.q[i] else 0):
                    x[i, p] += (
                        math.sqrt(model.q[i] * (g[p] if i == 0 else 1.0)) * rng.standard_normal()
                    )
        effective = float(n)
        if not math.isnan(y[t]):
            _noise_variances(h[0], noise)
            _observe(model.z, y[t], x, P, noise, error, variance, gain)
            evidence, effective = reweight(weights, error, variance)
            log_likelihood, min_effective = log_likelihood + evidence, min(min_effective, effective)
        if lag >= 0:
            now = recent[t % (lag + 1)]
            now[0], now[1], now[2], now[3] = x[0], x[ar_index] * (ar_index > 0), h[0], np.log(g)
            for s in range(max(t - lag, 0), t + 1 if t == len(y) - 1 else t - lag + 1):
                smoothed[s] = recent[s % (lag + 1)] @ weights
        if effective < n / 2:
            resample(weights, rng.random(), parents)
            weights[:] = 1.0 / n
            for rows in (x, h, P.reshape(size * size, n), recent.reshape(4 * (lag + 1), n)):
                copy_from_parents(rows, parents, error)
    return ParticleSet(
        log_likelihood, weights, x, P, h[0], smoothed, min_effective, h[-1] * (len(h) - 1)
    )


def run(
    model: Model, y: Floats, particles: int, marginal: bool, seed: int, lag: int = -1
) -> ParticleSet:
    """Filter `y`. If `lag` is given, also run the fixed-lag smoother."""
    return _run(model, np.array(y, float), particles, marginal, lag, np.random.default_rng(seed))


@kernel
def smooth_linear(model: Model, y: Floats, h: Floats, log_g: Floats, lag: int) -> Floats:
    """Fixed-lag Kalman estimates (observations, k) of the state, given the paths of h and g."""
    k = len(model.z)
    x, P = model.m0.copy(), model.root0 @ model.root0.T
    out, cross = np.zeros((len(y), k)), np.zeros((lag + 1, k, k))
    for t in range(len(y)):
        x, P = model.T @ x, model.T @ P @ model.T.T + np.diag(model.q)
        P[0, 0] += model.q[0] * (math.exp(log_g[t]) - 1.0)
        flat = cross.reshape(-1, k)  # cov(x[s], x[t]) for the last few s
        flat[:] = flat @ model.T.T
        out[t], cross[t % (lag + 1)] = x, P
        if not math.isnan(y[t]):
            gain, gains = P @ model.z, flat @ model.z
            variance, error = max((gain * model.z).sum(), 0.0) + math.exp(h[t]), y[t] - model.z @ x
            for s in range(max(t - lag, 0), t + 1):
                out[s] += gains.reshape(-1, k)[s % (lag + 1)] * (error / variance)
            flat -= np.outer(gains, gain / variance)
            x, P = out[t].copy(), cross[t % (lag + 1)].copy()
    return out
