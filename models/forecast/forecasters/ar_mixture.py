"""A mixture of autoregressions of every order, by variational Bayes (Kuramochi, Goto, Hirasawa).

    y = X theta + e     e ~ N(0, 1 / beta)     theta ~ N(0, I / alpha)     alpha, beta ~ Gamma

X holds the lagged values and theta the AR coefficients. The forecast averages the orders, weighted
by their posterior probabilities. All orders are fitted to the same rows, so that they compare.

The paper assumes that beta is known and the mean is 0. Here beta has a posterior too. The intercept
has a flat prior, and centring the data integrates it out at the cost of one degree of freedom.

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

# Gamma shape and rate, for a series of variance 1. They expect coefficients of about 0.5, and allow
# any noise level.
ALPHA_PRIOR, BETA_PRIOR = (1.0, 0.25), (1e-3, 1e-9)
PATHS = 4000


class OrderFit(NamedTuple):
    """The posterior of one AR order."""

    log_evidence: float  # minus the variational free energy, or Laplace's approximation
    theta: Floats
    covariance_root: Floats  # root @ root.T is theta's covariance
    beta_shape: float
    beta_rate: float


def _gamma_constant(shape: float, rate: float) -> float:
    return float(shape * np.log(rate) - gammaln(shape))


def fit_order(X: Floats, y: Floats, rows: int, variational: bool = True) -> OrderFit:
    """Iterate the paper's eq. 26-28 until they converge. `rows` is the degrees of freedom of `y`.

    Without the terms for theta's covariance, the same loop finds the mode for Laplace's method.
    """
    k, (U, s, Vt) = X.shape[1], np.linalg.svd(X, full_matrices=False)
    projection = U.T @ y
    residual_squares = float(np.sum((y - U @ projection) ** 2))
    alpha_shape, beta_shape = ALPHA_PRIOR[0] + k / 2, BETA_PRIOR[0] + rows / 2
    alpha, beta = 1.0, rows / (residual_squares + 1e-9)
    for _ in range(200):
        variance = 1 / (beta * s * s + alpha)  # of theta, in the basis of X's singular vectors
        mean = beta * variance * s * projection
        posterior_variance = variance * variational
        alpha_rate = ALPHA_PRIOR[1] + (mean @ mean + posterior_variance.sum()) / 2
        beta_rate = (
            BETA_PRIOR[1]
            + (
                residual_squares
                + np.sum((projection - s * mean) ** 2)
                + posterior_variance @ (s * s)
            )
            / 2
        )
        change = abs(alpha_shape / alpha_rate / alpha - 1) + abs(beta_shape / beta_rate / beta - 1)
        alpha, beta = alpha_shape / alpha_rate, beta_shape / beta_rate
        if change < 1e-9:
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
    else:  # Laplace over theta, log alpha and log beta; both cross terms are alpha theta
        cross = alpha**2 * (mean * mean) @ variance
        curvature = max((alpha_shape - cross) * (beta_shape - cross) - cross**2, 1e-9)
        peak = alpha_shape * (np.log(alpha) - 1) + beta_shape * (np.log(beta) - 1)
        evidence = common + peak + np.log(2 * np.pi) - np.log(curvature) / 2
    return OrderFit(
        float(evidence), Vt.T @ mean, Vt.T * np.sqrt(variance), beta_shape, float(beta_rate)
    )


def _complete_rows(y: Floats, options: ArMixtureOptions) -> Floats:
    """The rows (value, lag 1, lag 2, ...) that have no gap. Unless the user set `max_order`, the
    order is lowered until there are enough such rows."""
    count = int(np.isfinite(y).sum())
    max_order = min(25, count // 5) if options.max_order is None else options.max_order
    for order in range(min(max_order, len(y) - 1), -1, -1):
        rows = sliding_window_view(y, order + 1)[:, ::-1]
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) >= order + 4 and (options.max_order is not None or len(rows) >= count / 3):
            if order < (options.max_order or 0):
                break
            return rows
    raise Unsuitable(f"the series is too short or has too many gaps for max_order {max_order}")


def _simulate(theta: Floats, intercept: Floats, past: Floats, shocks: Floats) -> Floats:
    """Run the autoregression forward, for each row of `theta` and `shocks`."""
    order = theta.shape[1]
    paths = np.hstack([np.tile(past[len(past) - order :], (len(theta), 1)), shocks])
    for h in range(shocks.shape[1]):
        step = intercept + np.einsum("ij,ij->i", theta[:, ::-1], paths[:, h : h + order])
        # The clip is needed because sampled coefficients may be explosive.
        paths[:, order + h] = (paths[:, order + h] + step).clip(-1e6, 1e6)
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
        # Path 0 uses the posterior mean and no noise. It is the paper's forecast (eq. 35).
        theta = order.theta + np.vstack(
            [np.zeros(k), rng.normal(size=(count, k)) @ order.covariance_root.T]
        )
        intercept = (
            means[0] - theta @ means[1 : k + 1] + sigma * rng.normal(size=count + 1) / np.sqrt(n)
        )
        order_paths = _simulate(
            theta, intercept, past, sigma[:, None] * rng.normal(size=(count + 1, task.horizon))
        )
        mean += weight * order_paths[0]
        paths.append(order_paths[1:])
    best_fit = orders[best]
    model = {
        "inference": options.inference,
        "orders": [
            {"order": k, "probability": p, "log_evidence": order.log_evidence}
            for k, (order, p) in enumerate(zip(orders, probabilities, strict=True))
        ],
        "best_order": best,
        "coefficients": best_fit.theta,
        "intercept": centre * (1 - best_fit.theta.sum())
        + scale * (means[0] - best_fit.theta @ means[1 : best + 1]),
        "noise_deviation": scale * np.sqrt(best_fit.beta_rate / best_fit.beta_shape),
    }
    all_paths = np.vstack(paths)
    interval = path_interval(all_paths, task.level)
    return Forecast(mean, *interval, model, paths=all_paths).rescaled(centre, scale)
