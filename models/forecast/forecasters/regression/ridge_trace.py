"""The ridge trace: how the coefficients change as the penalty k grows (Ueda, section 3.1.2).

The paper picks k by eye, where the coefficients stop changing. The k suggested here follows
Marquardt: it is the smallest k at which no variance inflation factor is over 10.
"""

from typing import Any

from models.forecast.forecasters.regression.polynomial import FittedModel, RegressionProblem
from models.forecast.numerics import least_squares

RIDGE_VALUES = (0.0, 1e-5, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


def compute(
    problem: RegressionProblem, chosen: FittedModel, requested_ridge: float
) -> dict[str, Any]:
    X, rows = problem.design_matrix(chosen.degree, chosen.terms)[: problem.n][problem.rows], []
    for k in sorted({*RIDGE_VALUES, requested_ridge}):
        fitted = problem.fit(chosen.degree, chosen.terms, k)
        factors = least_squares.variance_inflation(X, k, problem.intercept)
        rows.append(
            {
                "k": k,
                "coefficients": {c["name"]: c["value"] for c in problem.coefficients(fitted)},
                "residual_deviation": fitted.fit.variance**0.5,
                "largest_inflation": factors.max(initial=0.0),
            }
        )
    acceptable = (
        r["k"] for r in rows if r["largest_inflation"] <= least_squares.MAX_VARIANCE_INFLATION
    )
    return {"ridge_trace": rows, "suggested_ridge": next(acceptable, RIDGE_VALUES[-1])}
