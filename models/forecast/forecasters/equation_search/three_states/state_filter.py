"""Filters for a model of three states with arbitrary equations (Chu, eq. 23-27).

    T[t] = f(T[t-1], ...) + u      p[t] = g(p[t-1], ...) + v      h[t] = k(h[t-1], ...) + w
    y[t] = T[t] + p[t] + N(0, r exp(h[t]))

T is the trend, p the AR part and h the log variance. The state vector x holds the last `order`
values of T, then of p, then of h. P is its covariance.

`extended_kalman` updates h by the score (the likelihood's gradient) of each error. It is fast
enough for fitting constants. `particle_filter` samples h instead, and runs a Kalman filter for T
and p in each particle. Its likelihood is that of eq. 17. For linear f and g it becomes exact as the
number of particles grows.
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
# Operation codes. The code of lag k is _CONSTANT + k.
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _EXP, _ABS, _SQRT, _LOG, _CONSTANT = range(9)
MAX_VALUE, MAX_LOG_VARIANCE = 1e6, 30.0


class System(NamedTuple):
    """The model as arrays, for the compiled filters."""

    codes: Ints  # the operation codes of the three equations, each in reverse order
    constants: Floats  # the value of each code that is a constant
    ends: Ints  # (4,) where each equation's codes begin, and where the last equation's end
    variances: Floats  # (4,) of u, v and w, and then r
    mean: Floats  # of the initial state vector
    covariance: Floats


class FilterRun(NamedTuple):
    """The output of `extended_kalman`."""

    errors: Floats  # (steps,) one-step prediction errors; 0 where y is missing
    variances: Floats  # (steps,) their variances; 1 where y is missing
    # The smoother needs these two. They are empty unless `keep` is true.
    means: Floats  # (steps, 2, size) predicted and filtered
    covariances: Floats  # (steps, 3, size, size) predicted, filtered, and the transition matrix


def encode(equations: tuple[Expression, ...]) -> tuple[Ints, Floats, Ints]:
    """Convert the equations to the `codes`, `constants` and `ends` of a `System`."""
    tokens = [token for equation in equations for token in reversed(equation)]
    codes = [
        _OPERATORS.index(t) if isinstance(t, str) else _CONSTANT + (t if isinstance(t, int) else 0)
        for t in tokens
    ]
    constants = [token if isinstance(token, float) else 0.0 for token in tokens]
    return np.array(codes), np.array(constants), np.cumsum([0, *map(len, equations)])


@kernel
def _evaluate(system: System, state: int, x: Floats, stack: Floats) -> float:
    """Evaluate one state's equation. This is the compiled version of `expressions.evaluate`."""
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
    """The prediction step, with numerical derivatives. It advances only the states that `P` covers:
    T and p, or all three."""
    order = len(x) // 3
    for state in range(len(P) // order):
        first, value = state * order, _evaluate(system, state, x, stack)
        for lag in range(order):
            original = x[first + lag]
            delta = 1e-5 * (abs(original) + 1e-2)
            x[first + lag] = original + delta
            slopes[state, lag] = (_evaluate(system, state, x, stack) - value) / delta
            x[first + lag] = original
        for i in range(len(P)):  # multiply P by the transition from the left, then from the right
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
    """Update x and P with one observation. Return the prediction error and its variance."""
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
    run = FilterRun(
        np.zeros(n), np.ones(n), np.zeros((kept, 2, size)), np.zeros((kept, 3, size, size))
    )
    for t in range(n):
        _predict(system, x, P, slopes, stack)
        if keep:
            _store_step(run, t, 0, x, P)
            for i in range(size):
                first = i - i % order
                for j in range(first, first + order):
                    run.covariances[t, 2, i, j] = (
                        slopes[i // order, j - first] if i == first else j == i - 1
                    )
        if not math.isnan(y[t]):
            noise = _noise(system, x[h])
            error, variance = _observe(y[t], noise, x, P, gain)
            run.errors[t], run.variances[t], share = error, variance, noise / variance
            score, information = share * (min(error**2 / variance, 25.0) - 1) / 2, share**2 / 2
            for i in range(size):
                gain[i] = P[i, h]
            damping = 1.0 + gain[h] * information
            _correct(x, P, gain, score / damping, information / damping)
        if keep:
            _store_step(run, t, 1, x, P)
    return run


@kernel
def _store_step(run: FilterRun, t: int, stage: int, x: Floats, P: Floats) -> None:
    for i in range(len(x)):
        run.means[t, stage, i] = x[i]
        for j in range(len(x)):
            run.covariances[t, stage, i, j] = P[i, j]


def smooth(system: System, y: Floats) -> Floats:
    """Estimate T, p and h, (3, steps), from all of `y`, with the Rauch-Tung-Striebel smoother."""
    run = extended_kalman(system, y, True)
    predicted, x = run.means.swapaxes(0, 1)
    ahead, filtered, transitions = run.covariances.swapaxes(0, 1)
    sizes = np.sqrt(np.einsum("tii->ti", ahead).clip(1e-200))  # the states' scales differ widely
    scaling = sizes[:, :, None] * sizes[:, None, :]
    inverses = np.linalg.pinv(ahead / scaling, 1e-10, hermitian=True) / scaling
    for t in range(len(y) - 2, -1, -1):
        x[t] += filtered[t] @ transitions[t + 1].T @ inverses[t + 1] @ (x[t + 1] - predicted[t + 1])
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
            particle = x[p]
            _predict(system, particle, P[p], slopes, stack)
            value = _evaluate(system, 2, particle, stack)
            value += math.sqrt(system.variances[2]) * rng.standard_normal()
            for lag in range(order - 1, -1, -1):
                particle[h + lag] = particle[h + lag - 1] if lag else value
            if not math.isnan(y[t]):
                errors[p], variances[p] = _observe(
                    y[t], _noise(system, value), particle, P[p], gain
                )
                if not errors[p] ** 2 + variances[p] < 1e100:  # `reweight` needs finite numbers
                    errors[p], variances[p] = MAX_VALUE, 1.0
        effective = float(count)
        if not math.isnan(y[t]):
            scores[t], effective = smc.reweight(weights, errors, variances)
        if effective < count / 2 or t == len(y) - 1:
            smc.resample(weights, rng.random(), parents)
            x, P, weights = x[parents], P[parents], np.full(count, 1.0 / count)
    return scores, x, P
