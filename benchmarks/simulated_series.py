"""Series simulated from each forecaster's own model."""

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter


def polynomial(rng: Generator, n: int) -> np.ndarray:
    return np.polyval(rng.normal(0, 5, rng.integers(1, 4)), np.linspace(-1, 1, n)) + rng.normal(
        size=n
    )


def autoregression(rng: Generator, n: int) -> np.ndarray:
    """Of order 1 to 4, from random partial autocorrelations."""
    phi = np.zeros(0)
    for partial in rng.uniform(-0.8, 0.8, rng.integers(1, 5)):
        phi = np.append(phi - partial * phi[::-1], partial)
    return 10 + lfilter([1], [1, *-phi], rng.normal(size=n + 200))[200:]


def smooth_seasonal(rng: Generator, n: int) -> np.ndarray:
    shocks = np.append(rng.normal(0, 3, 3), rng.normal(0, 0.1, n - 3))
    return (
        rng.normal(0, 0.1, n).cumsum().cumsum()
        + lfilter([1], np.ones(4), shocks)
        + rng.normal(size=n)
    )


def volatile(rng: Generator, n: int) -> np.ndarray:
    """Chu's eq. 19-22, with stationary AR coefficients."""
    trend, cycle = (
        rng.normal(0, 0.05, n).cumsum().cumsum(),
        lfilter([1], [1, -0.8, 0.28], rng.normal(0, 0.5, n)),
    )
    return trend + cycle + np.exp(rng.normal(0, 0.05, n).cumsum() / 2) * rng.normal(size=n)


def chu(rng: Generator, n: int, log_variance: float, shocks=(0.5, 0.5, 0.05)) -> np.ndarray:
    """Eq. 19-22 from the paper's first states: rows of y, the trend, the AR part and the noise's
    deviation. The paper's log variance is 6. Its AR coefficient of +0.28 is explosive."""
    u, v, w = rng.normal(size=(3, n)) * np.reshape(shocks, (3, 1))
    trend = 50 + (0.02 + u.cumsum()).cumsum()
    cycle = lfilter([1], [1, -0.8, 0.28], v, zi=[0.8 * 5 - 0.28 * 4.8, -0.28 * 5])[0]
    deviation = np.exp((log_variance + w.cumsum()) / 2)
    return np.array([trend + cycle + deviation * rng.normal(size=n), trend, cycle, deviation])


def diffusion(rng: Generator, n: int, shock: float = 25.0, error: float = 10.0) -> np.ndarray:
    """Adoptions a period; `shock` moves the true total and `error` only its measurement."""
    m, p, q, totals = 10_000, rng.uniform(0.01, 0.03), rng.uniform(0.2, 0.35), [0.0]
    for _ in range(n):
        totals.append(
            totals[-1] + (m - totals[-1]) * (p + q * totals[-1] / m) + rng.normal(0, shock)
        )
    return np.diff(totals[1:] + rng.normal(0, error, n), prepend=0)


def _observed(rng: Generator, f, shock: float, error: float, start: float) -> np.ndarray:
    x = np.full(200, start)
    for t in range(2, 200):
        x[t] = f(x[t - 1], x[t - 2]) + rng.normal(0, shock)
    return x[50:] + rng.normal(0, error, 150)


def linear(x1, x2):
    return 0.8 * x1 - 0.5 * x2


def nonlinear(x1, x2):
    """Ricker's population map, in logarithms."""
    return x1 + 2.7 * (1 - np.exp(x1))


EQUATIONS = {
    "linear": (linear, lambda rng: _observed(rng, linear, 1.0, 0.3, 0.0)),
    "nonlinear": (nonlinear, lambda rng: _observed(rng, nonlinear, 0.05, 0.02, 0.1)),
}
