"""Forecasts demand for a new service from older services (Ueda, section 3.3, after Saito).

A low-degree polynomial f is fitted to the first periods of each service. For an analogue i:

    c[i, t] = demand[i, t] / f[i](t)        its correction: actual over predicted demand
    D[i] = the distance between its coefficients and those of the new service

    forecast[t] = f(t) (1 + sum(c[i, t] / D[i]^2)) / (1 + sum(1 / D[i]^2))

The 1s give the uncorrected fit a weight of 1. D is in the data's units, so those units decide how
much the analogues outweigh that fit.

>>> result = forecast(Task(np.array([1.0, 2, 3]), 1), {"old": np.array([1.0, 2, 3, 8])}, 1)
>>> round(result.mean[0])
8
"""

import numpy as np
from scipy import special

from models.arrays import Floats
from models.errors import Unsuitable
from models.forecast.numerics import least_squares
from models.forecast.task import PATHS, Forecast, Task


def forecast(task: Task, analogues: dict[str, Floats], degree: int) -> Forecast:
    """`analogues` has each older service's demand from its launch. `degree` is that of f."""
    n, end = len(task.y), len(task.y) + task.horizon
    task.require(max(degree + 2, n), f"a degree of {degree}, with no gaps,")
    X = np.vander(np.arange(1.0, end + 1), degree + 1, increasing=True)
    fit = least_squares.solve(X[:n], task.y)
    corrections, weights, descriptions = [np.ones(task.horizon)], [1.0], []
    for name, demand in analogues.items():
        if len(demand) < end or not np.isfinite(demand[:end]).all():
            raise Unsuitable(
                f"analogue {name!r}: needs {end} periods from its launch, with no gaps"
            )
        early = least_squares.solve(X[:n], demand[:n]).coefficients
        if (X[n:] @ early <= 0).any():
            raise Unsuitable(
                f"analogue {name!r}: its early fit falls to zero; use degree 0, or leave it out"
            )
        distance = float(np.linalg.norm(early - fit.coefficients))
        corrections.append(demand[n:end] / (X[n:] @ early))
        weights.append(1 / max(distance, 1e-9) ** 2)
        descriptions.append(
            {
                "name": name,
                "distance": distance,
                "coefficients": early,
                "corrections": corrections[-1],
            }
        )
    shares, table = np.array(weights) / sum(weights), np.array(corrections)
    correction, plain_fit = shares @ table, X[n:] @ fit.coefficients
    # The paper gives no interval. This one adds the analogues' disagreement to the fit's error.
    fit_variance = (
        fit.variance * (1 + ((X[n:] @ fit.covariance_root) ** 2).sum(axis=1)) * correction**2
    )
    disagreement = (
        ((table[1:] - correction) ** 2).mean(axis=0) * (1 + shares @ shares) * plain_fit**2
    )
    half_width = special.stdtrit(fit.dof + len(descriptions), (1 + task.level) / 2) * np.sqrt(
        fit_variance + disagreement
    )
    model = {
        "coefficients": fit.coefficients,
        "corrections": correction,
        "analogues": [
            row | {"weight": share} for row, share in zip(descriptions, shares[1:], strict=True)
        ],
    }
    mean = correction * plain_fit
    rng, dof = np.random.default_rng(0), fit.dof + len(descriptions)
    fit_errors = (
        rng.normal(size=(PATHS, fit.covariance_root.shape[1])) @ (X[n:] @ fit.covariance_root).T
    )
    errors = np.sqrt(fit.variance) * correction * (fit_errors + rng.normal(size=fit_errors.shape))
    errors += np.sqrt(disagreement) * rng.normal(size=(PATHS, 1))
    paths = mean + errors * np.sqrt(dof / rng.chisquare(dof, (PATHS, 1)))
    return Forecast(mean, mean - half_width, mean + half_width, model, paths=paths)
