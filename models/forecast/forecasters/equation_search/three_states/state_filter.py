"""The filter for three states with any equations (Chu, eq. 23-27).

    T[t] = f(T[t-1], ...) + u      p[t] = g(p[t-1], ...) + v      h[t] = k(h[t-1], ...) + w
    y[t] = T[t] + p[t] + N(0, r exp(h[t]))

The state vector holds the last `order` values of T, then of p, then of h. `run` is an extended
Kalman filter, which moves h by the score of each error: quick enough to fit constants with.
`particles` draws h instead, and gives each draw a Kalman filter for T and p. Its likelihood is
eq. 17's, and is exact for linear f and g as the particles grow many.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Ints
from models.forecast.forecasters.equation_search import expressions
from models.forecast.forecasters.equation_search.expressions import Expression
from models.forecast.numerics import smc
from models.jit.compiler import kernel

_OPERATORS = (*expressions.BINARY, *expressions.UNARY)
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _EXP, _ABS, _SQRT, _LOG, _CONSTANT = range(9)  # then the lags
MAX_VALUE, MAX_LOG_VARIANCE = 1e6, 30.0


class System(NamedTuple):
    codes: Ints  # the three equations, each reversed, end to end
    constants: Floats  # beside `codes`
    ends: Ints  # (4,) where each equation's codes begin, and where the last one's end
    variances: Floats  # (4,) of u, v and w; and r
    mean: Floats  # of the first state vector
    covariance: Floats


class FilterRun(NamedTuple):
    errors: Floats  # (steps,) 0 where y is missing
    variances: Floats  # (steps,) 1 where y is missing
    # Filled only if they are kept, for the smoother:
    means: Floats  # (steps, 2, size) predicted, and then filtered
    covariances: Floats  # (steps, 3, size, size) the same, and the transition that led there


def encode(equations: tuple[Expression, ...]) -> tuple[Ints, Floats, Ints]:
    tokens = [token for equation in equations for token in reversed(equation)]
    codes = [
        _OPERATORS.index(t) if isinstance(t, str) else _CONSTANT + (t if isinstance(t, int) else 0)
        for t in tokens
    ]
    constants = [token if isinstance(token, float) else 0.0 for token in tokens]
    return np.array(codes), np.array(constants), np.cumsum([0, *map(len, equations)])


@kernel
def _evaluate(system: System, state: int, x: Floats, stack: Floats) -> float:
    """As `expressions.evaluate`."""
    top, first = -1, state * (len(x) // 3)
    for at in range(system.ends[state], system.ends[state + 1]):
        code = system.codes[at]
        if code >= _CONSTANT:
            top += 1
            stack[top] = (
                x[first + code - _CONSTANT - 1] if code > _CONSTANT else system.constants[at]
            )
        elif code <= _DIVIDE:
            a, b, top = stack[top], stack[top - 1], top - 1
            if code == _DIVIDE:
                stack[top] = a / (b + math.copysign(1e-9, b))
            else:
                stack[top] = a + b if code == _ADD else a - b if code == _SUBTRACT else a * b
        elif code == _EXP:
            stack[top] = math.exp(min(stack[top], 50.0))
        else:
            a = abs(stack[top])
            stack[top] = (
                a if code == _ABS else math.sqrt(a) if code == _SQRT else math.log(a + 1e-9)
            )
    return min(max(stack[0], -MAX_VALUE), MAX_VALUE) if not math.isnan(stack[0]) else MAX_VALUE


@kernel
def _predict(system: System, x: Floats, P: Floats, slopes: Floats, stack: Floats) -> None:
    """Move the states that `P` covers, which may be the first two or all three."""
    order = len(x) // 3
    for state in range(len(P) // order):
        first, value = state * order, _evaluate(system, state, x, stack)
        for lag in range(order):
            held = x[first + lag]
            nudge = 1e-5 * (abs(held) + 1e-2)
            x[first + lag] = held + nudge
            slopes[state, lag] = (_evaluate(system, state, x, stack) - value) / nudge
            x[first + lag] = held
        for i in range(len(P)):  # the transition's rows, and then its columns
            total = 0.0
            for lag in range(order - 1, -1, -1):
                total += slopes[state, lag] * P[first + lag, i]
                P[first + lag, i] = P[first + lag - 1, i] if lag else total
        for i in range(len(P)):
            total = 0.0
            for lag in range(order - 1, -1, -1):
                total += slopes[state, lag] * P[i, first + lag]
                P[i, first + lag] = P[i, first + lag - 1] if lag else total
        for lag in range(order - 1, -1, -1):
            x[first + lag] = x[first + lag - 1] if lag else value
        P[first, first] += system.variances[state]


@kernel
def _correct(x: Floats, P: Floats, gain: Floats, step: float, shrink: float) -> None:
    for i in range(len(P)):
        x[i] += gain[i] * step
        for j in range(len(P)):
            P[i, j] -= gain[i] * gain[j] * shrink


@kernel
def _observe(y: float, noise: float, x: Floats, P: Floats, gain: Floats) -> tuple[float, float]:
    order = len(x) // 3
    for i in range(len(P)):
        gain[i] = P[i, 0] + P[i, order]
    error, variance = y - x[0] - x[order], max(gain[0] + gain[order], 0.0) + noise
    _correct(x, P, gain, error / variance, 1.0 / variance)
    return error, variance


@kernel
def _noise(system: System, h: float) -> float:
    return system.variances[3] * math.exp(min(max(h, -MAX_LOG_VARIANCE), MAX_LOG_VARIANCE))


@kernel
def extended_kalman(system: System, y: Floats, keep: bool) -> FilterRun:
    x, P, n = system.mean.copy(), system.covariance.copy(), len(y)
    size, order, kept = len(x), len(x) // 3, n if keep else 0
    slopes, stack, gain, h = np.empty((3, order)), np.empty(len(system.codes)), x.copy(), 2 * order
    found = FilterRun(
        np.zeros(n), np.ones(n), np.zeros((kept, 2, size)), np.zeros((kept, 3, size, size))
    )
    for t in range(n):
        _predict(system, x, P, slopes, stack)
        if keep:
            _store_step(found, t, 0, x, P)
            for i in range(size):
                first = i - i % order
                for j in range(first, first + order):
                    found.covariances[t, 2, i, j] = (
                        slopes[i // order, j - first] if i == first else j == i - 1
                    )
        if not math.isnan(y[t]):
            noise = _noise(system, x[h])
            error, variance = _observe(y[t], noise, x, P, gain)
            found.errors[t], found.variances[t], share = error, variance, noise / variance
            score, information = share * (min(error**2 / variance, 25.0) - 1) / 2, share**2 / 2
            for i in range(size):
                gain[i] = P[i, h]
            damping = 1.0 + gain[h] * information
            _correct(x, P, gain, score / damping, information / damping)
        if keep:
            _store_step(found, t, 1, x, P)
    return found


@kernel
def _store_step(found: FilterRun, t: int, stage: int, x: Floats, P: Floats) -> None:
    for i in range(len(x)):
        found.means[t, stage, i] = x[i]
        for j in range(len(x)):
            found.covariances[t, stage, i, j] = P[i, j]


def smooth(system: System, y: Floats) -> Floats:
    """T, p and h at each step, (3, steps), given all of `y`: Rauch, Tung and Striebel's pass."""
    found = extended_kalman(system, y, True)
    (predicted, x), (ahead, filtered, moves) = (
        found.means.swapaxes(0, 1),
        found.covariances.swapaxes(0, 1),
    )
    sizes = np.sqrt(np.einsum("tii->ti", ahead).clip(1e-200))  # the states' scales differ widely
    both = sizes[:, :, None] * sizes[:, None, :]
    inverses = np.linalg.pinv(ahead / both, 1e-10, hermitian=True) / both
    for t in range(len(y) - 2, -1, -1):
        x[t] += filtered[t] @ moves[t + 1].T @ inverses[t + 1] @ (x[t + 1] - predicted[t + 1])
    return x[:, :: len(system.mean) // 3].T


@kernel
def particle_filter(
    system: System, y: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Each observation's log likelihood, and the last particles' means and covariances."""
    order = len(system.mean) // 3
    h = 2 * order
    x, P = np.empty((count, 3 * order)), np.empty((count, h, h))
    for p in range(count):
        for i in range(3 * order):
            x[p, i] = system.mean[i]
        for i in range(h):
            for j in range(h):
                P[p, i, j] = system.covariance[i, j]
    slopes, stack, gain = np.empty((3, order)), np.empty(len(system.codes)), np.empty(h)
    errors, variances, scores = np.empty(count), np.empty(count), np.zeros(len(y))
    weights, parents = np.full(count, 1.0 / count), np.empty(count, np.int64)
    for t in range(len(y)):
        for p in range(count):
            own = x[p]
            _predict(system, own, P[p], slopes, stack)
            value = _evaluate(system, 2, own, stack)
            value += math.sqrt(system.variances[2]) * rng.standard_normal()
            for lag in range(order - 1, -1, -1):
                own[h + lag] = own[h + lag - 1] if lag else value
            if not math.isnan(y[t]):
                errors[p], variances[p] = _observe(y[t], _noise(system, value), own, P[p], gain)
                if not errors[p] ** 2 + variances[p] < 1e100:  # `reweigh` takes finite numbers
                    errors[p], variances[p] = MAX_VALUE, 1.0
        effective = float(count)
        if not math.isnan(y[t]):
            scores[t], effective = smc.reweight(weights, errors, variances)
        if effective < count / 2 or t == len(y) - 1:
            smc.resample(weights, rng.random(), parents)
            x, P, weights = x[parents], P[parents], np.full(count, 1.0 / count)
    return scores, x, P
