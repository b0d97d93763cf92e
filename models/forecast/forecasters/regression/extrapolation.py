"""Chooses the degree with which a polynomial trend is extrapolated.

AIC measures the fit within the data, and the degree that wins there can diverge a few steps after
it. So each degree up to AIC's choice is tested in a rolling-origin backtest.
"""

import numpy as np

from models.arrays import Floats
from models.forecast.forecasters.regression.polynomial import RegressionProblem
from models.forecast.numerics import least_squares, rolling_origin
from models.forecast.numerics.design_matrix import Term

ORIGINS = 12
DEGREE_PENALTY = 1.5  # each degree above 1 must divide the error by this factor to be chosen


def backtest_errors(
    problem: RegressionProblem, degrees: range, terms: tuple[Term, ...], horizon: int
) -> Floats:
    """Each degree's mean absolute error. It is infinite if the series is too short to test it."""
    y, lead = np.where(problem.rows, problem.y, np.nan), max(min(horizon, problem.n // 3), 1)
    origins = rolling_origin.choose_origins(y, lead, ORIGINS)
    widths = [problem.design_matrix(degree, terms).shape[1] for degree in degrees]
    training_rows = problem.rows.cumsum()[origins - 1]
    width = max(
        (w for w in widths if (training_rows > w).sum() >= min(3, len(training_rows))), default=0
    )
    origins, mean_errors = origins[training_rows > width], np.full(len(degrees), np.inf)
    for i, degree in enumerate(degrees):
        X, errors = problem.design_matrix(degree, terms)[: problem.n], []
        for origin in origins.tolist() if widths[i] <= width else ():
            rows, ahead = np.flatnonzero(problem.rows[:origin]), slice(origin, origin + lead)
            fit = least_squares.solve(X[rows], y[rows], intercept=problem.intercept)
            errors.append(X[ahead] @ fit.coefficients - y[ahead])
        if errors:
            mean_errors[i] = np.nanmean(np.abs(np.concatenate(errors)))
    return mean_errors


def safest_degree(degrees: range, errors: Floats) -> int:
    """The degree with the lowest penalised error, or the nearest to 1 if none could be tested."""
    if not np.isfinite(errors).any():
        return min(max(1, degrees[0]), degrees[-1])
    return degrees[int(np.argmin(errors * DEGREE_PENALTY ** (np.array(degrees) - 1).clip(0)))]
