"""A mixture of autoregressions of every order, by variational Bayes (Kuramochi, Goto, Hirasawa).

    y = X theta + e     e ~ N(0, 1 / beta)     theta ~ N(0, I / alpha)     alpha, beta ~ Gamma

The paper knows beta and has no mean. Here beta has a posterior too, and the intercept has a flat
prior, which centring integrates out at the cost of one row. Every order is scored on the same rows.

>>> rng, y = np.random.default_rng(0), np.zeros(400)
>>> for t in range(2, 400):
...     y[t] = 0.5 * y[t - 1] - 0.6 * y[t - 2] + rng.normal()
>>> forecast(Task(y, 1), ArMixtureOptions()).model["best_order"]
2
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaln, softmax

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.numerics.intervals import path_interval
from models.forecast.options import ArMixtureOptions
from models.forecast.preprocessing.transforms import fill_gaps, standardise
from models.forecast.task import Forecast, Task

# Shape and rate, for a series of unit variance: coefficients of about a half, and any noise.
ALPHA_PRIOR, BETA_PRIOR = (1.0, 0.25), (1e-3, 1e-9)
PATHS = 4000


class OrderFit(NamedTuple):
    log_evidence: float  # minus the free energy, or Laplace's approximation
    theta: Floats
    covariance_root: Floats  # root @ root.T is theta's covariance
    beta_shape: float
    beta_rate: float


def _gamma_constant(shape: float, rate: float) -> float:
    return float(shape * np.log(rate) - gammaln(shape))


def fit_order(X: Floats, y: Floats, rows: int, variational: bool = True) -> OrderFit:
    """Alternate eq. 26-28. Without the covariance's terms the same loop finds Laplace's mode."""
    k, (U, s, Vt) = X.shape[1], np.linalg.svd(X, full_matrices=False)
    along = U.T @ y
    outside = float(np.sum((y - U @ along) ** 2))
    alpha_shape, beta_shape = ALPHA_PRIOR[0] + k / 2, BETA_PRIOR[0] + rows / 2
    alpha, beta = 1.0, rows / (outside + 1e-9)
    for _ in range(200):
        variance = 1 / (beta * s * s + alpha)  # theta's, in the basis of X's singular vectors
        mean = beta * variance * s * along
        doubt = variance * variational
        alpha_rate = ALPHA_PRIOR[1] + (mean @ mean + doubt.sum()) / 2
        beta_rate = (
            BETA_PRIOR[1] + (outside + np.sum((along - s * mean) ** 2) + doubt @ (s * s)) / 2
        )
        moved = abs(alpha_shape / alpha_rate / alpha - 1) + abs(beta_shape / beta_rate / beta - 1)
        alpha, beta = alpha_shape / alpha_rate, beta_shape / beta_rate
        if moved < 1e-9:
            break
    common = (
        _gamma_constant(*ALPHA_PRIOR) + _gamma_constant(*BETA_PRIOR) - rows / 2 * np.log(2 * np.pi)
    )
    common += np.log(variance).sum() / 2
    if variational:
        evidence = (
            common
            + k / 2
            - _gamma_constant(alpha_shape, alpha_rate)
            - _gamma_constant(beta_shape, beta_rate)
        )
    else:  # over theta, log alpha and log beta; at the mode both cross terms are alpha theta
        cross = alpha**2 * (mean * mean) @ variance
        curvature = max((alpha_shape - cross) * (beta_shape - cross) - cross**2, 1e-9)
        peak = alpha_shape * (np.log(alpha) - 1) + beta_shape * (np.log(beta) - 1)
        evidence = common + peak + np.log(2 * np.pi) - np.log(curvature) / 2
    return OrderFit(
        float(evidence), Vt.T @ mean, Vt.T * np.sqrt(variance), beta_shape, float(beta_rate)
    )


def _complete_rows(y: Floats, options: ArMixtureOptions) -> Floats:
    """Rows of (value, lag 1, lag 2, ...). Gaps lower the highest order until enough are whole."""
    count = int(np.isfinite(y).sum())
    most = min(25, count // 5) if options.max_order is None else options.max_order
    for order in range(min(most, len(y) - 1), -1, -1):
        rows = sliding_window_view(y, order + 1)[:, ::-1]
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) >= order + 4 and (options.max_order is not None or len(rows) >= count / 3):
            if order < (options.max_order or 0):
                break
            return rows
    raise Unsuitable(f"the series is too short or has too many gaps for max_order {most}")


def _simulate(theta: Floats, intercept: Floats, past: Floats, shocks: Floats) -> Floats:
    order = theta.shape[1]
    paths = np.hstack([np.tile(past[len(past) - order :], (len(theta), 1)), shocks])
    for h in range(shocks.shape[1]):
        step = intercept + np.einsum("ij,ij->i", theta[:, ::-1], paths[:, h : h + order])
        paths[:, order + h] = (paths[:, order + h] + step).clip(
            -1e6, 1e6
        )  # a draw may be explosive
    return paths[:, order:]


def forecast(task: Task, options: ArMixtureOptions) -> Forecast:
    task.require(6, "ar-mixture")
    y, centre, scale = standardise(task.y)
    rows, past, rng = _complete_rows(y, options), fill_gaps(y), np.random.default_rng(options.seed)
    means, n = rows.mean(axis=0), len(rows)
    rows = rows - means
    is_variational = options.inference == "variational"
    orders = [
        fit_order(rows[:, 1 : k + 1], rows[:, 0], n - 1, is_variational)
        for k in range(rows.shape[1])
    ]
    probabilities = softmax([order.log_evidence for order in orders])
    best = int(probabilities.argmax())
    weights = np.eye(len(orders))[best] if options.single else probabilities
    mean, paths = np.zeros(task.horizon), []
    counts = rng.multinomial(10 if task.means_only else PATHS, weights)
    for k, (order, weight, count) in enumerate(zip(orders, weights, counts, strict=True)):
        if task.means_only and weight < 1e-3 and not count:
            continue
        sigma = np.append(0.0, rng.gamma(order.beta_shape, 1 / order.beta_rate, count) ** -0.5)
        # Path 0 has no noise and the posterior mean: the paper's forecast for this order (eq. 35).
        theta = order.theta + np.vstack(
            [np.zeros(k), rng.normal(size=(count, k)) @ order.covariance_root.T]
        )
        intercept = (
            means[0] - theta @ means[1 : k + 1] + sigma * rng.normal(size=count + 1) / np.sqrt(n)
        )
        own = _simulate(
            theta, intercept, past, sigma[:, None] * rng.normal(size=(count + 1, task.horizon))
        )
        mean += weight * own[0]
        paths.append(own[1:])
    top = orders[best]
    model = {
        "inference": options.inference,
        "orders": [
            {"order": k, "probability": p, "log_evidence": order.log_evidence}
            for k, (order, p) in enumerate(zip(orders, probabilities, strict=True))
        ],
        "best_order": best,
        "coefficients": top.theta,
        "intercept": centre * (1 - top.theta.sum())
        + scale * (means[0] - top.theta @ means[1 : best + 1]),
        "noise_deviation": scale * np.sqrt(top.beta_rate / top.beta_shape),
    }
    futures = np.vstack(paths)
    ends = path_interval(futures, task.level)
    return Forecast(mean, *ends, model, paths=futures).rescaled(centre, scale)
