"""The degree with which a polynomial trend is carried beyond its data.

AIC judges the fit inside the record, and a degree that wins there can run wild a few steps after
it. So each degree up to AIC's is fitted to the record's earlier part, and tried on what followed.
"""

import numpy as np

from models.arrays import Floats
from models.forecast.forecasters.regression.polynomial import RegressionProblem
from models.forecast.numerics import least_squares, rolling_origin
from models.forecast.numerics.design_matrix import Term

ORIGINS = 12
DEGREE_PENALTY = 1.5  # each degree above a line must cut the error by this factor again


def backtest_errors(
    problem: RegressionProblem, degrees: range, terms: tuple[Term, ...], horizon: int
) -> Floats:
    """Each degree's mean absolute error; infinite for one that the record is too short to try."""
    y, lead = np.where(problem.rows, problem.y, np.nan), max(min(horizon, problem.n // 3), 1)
    origins = rolling_origin.choose_origins(y, lead, ORIGINS)
    widths = [problem.design_matrix(degree, terms).shape[1] for degree in degrees]
    seen = problem.rows.cumsum()[origins - 1]
    width = max((w for w in widths if (seen > w).sum() >= min(3, len(seen))), default=0)
    origins, found = origins[seen > width], np.full(len(degrees), np.inf)
    for i, degree in enumerate(degrees):
        X, misses = problem.design_matrix(degree, terms)[: problem.n], []
        for origin in origins.tolist() if widths[i] <= width else ():
            rows, ahead = np.flatnonzero(problem.rows[:origin]), slice(origin, origin + lead)
            fit = least_squares.solve(X[rows], y[rows], intercept=problem.intercept)
            misses.append(X[ahead] @ fit.coefficients - y[ahead])
        if misses:
            found[i] = np.nanmean(np.abs(np.concatenate(misses)))
    return found


def safest_degree(degrees: range, errors: Floats) -> int:
    if not np.isfinite(errors).any():
        return min(max(1, degrees[0]), degrees[-1])
    return degrees[int(np.argmin(errors * DEGREE_PENALTY ** (np.array(degrees) - 1).clip(0)))]
