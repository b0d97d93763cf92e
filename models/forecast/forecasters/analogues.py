"""Forecasting a new service from older ones (Ueda, section 3.3, after Saito).

Each service gets a low polynomial fitted to its first periods. An analogue's correction c is its
actual demand over what that early fit predicted; the new service's is their mean weighted by
1 / D^2, D being the distance between early coefficients, together with a correction of 1 that has
weight 1. D is in the data's own units, so they decide how far analogues outweigh the plain fit.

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
    n, end = len(task.y), len(task.y) + task.horizon
    task.require(max(degree + 2, n), f"a degree of {degree}, with no gaps,")
    X = np.vander(np.arange(1.0, end + 1), degree + 1, increasing=True)
    own = least_squares.solve(X[:n], task.y)
    corrections, weights, rows = [np.ones(task.horizon)], [1.0], []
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
        distance = float(np.linalg.norm(early - own.coefficients))
        corrections.append(demand[n:end] / (X[n:] @ early))
        weights.append(1 / max(distance, 1e-9) ** 2)
        rows.append(
            {
                "name": name,
                "distance": distance,
                "coefficients": early,
                "corrections": corrections[-1],
            }
        )
    shares, table = np.array(weights) / sum(weights), np.array(corrections)
    correction, plain_fit = shares @ table, X[n:] @ own.coefficients
    # The paper gives no interval. This one is the early fit's error plus the analogues' discord.
    fit_variance = (
        own.variance * (1 + ((X[n:] @ own.covariance_root) ** 2).sum(axis=1)) * correction**2
    )
    disagreement = (
        ((table[1:] - correction) ** 2).mean(axis=0) * (1 + shares @ shares) * plain_fit**2
    )
    half = special.stdtrit(own.dof + len(rows), (1 + task.level) / 2) * np.sqrt(
        fit_variance + disagreement
    )
    model = {
        "coefficients": own.coefficients,
        "corrections": correction,
        "analogues": [row | {"weight": share} for row, share in zip(rows, shares[1:], strict=True)],
    }
    mean = correction * plain_fit
    rng, dof = np.random.default_rng(0), own.dof + len(rows)
    doubt = rng.normal(size=(PATHS, own.covariance_root.shape[1])) @ (X[n:] @ own.covariance_root).T
    errors = np.sqrt(own.variance) * correction * (doubt + rng.normal(size=doubt.shape))
    errors += np.sqrt(disagreement) * rng.normal(size=(PATHS, 1))
    paths = mean + errors * np.sqrt(dof / rng.chisquare(dof, (PATHS, 1)))
    return Forecast(mean, mean - half, mean + half, model, paths=paths)
