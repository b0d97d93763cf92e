"""Fits a polynomial trend and other terms by ordinary or generalised least squares (Ueda, 3.1).

The trend uses Legendre polynomials, which keep the design matrix well conditioned.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from scipy import linalg, optimize

from models.arrays import Bools, Floats
from models.errors import Unsuitable
from models.forecast.numerics import least_squares
from models.forecast.numerics.design_matrix import Term
from models.forecast.numerics.least_squares import Fit
from models.forecast.options import RegressionOptions


class FittedModel(NamedTuple):
    degree: int
    terms: tuple[Term, ...]
    fit: Fit
    aic: float
    bic: float


class RegressionProblem:
    """The data of a regression. All models are fitted to the same `rows`, so that their AIC and BIC
    are comparable. `rho` is the autocorrelation of the errors in the most recent fit."""

    def __init__(
        self, y: Floats, horizon: int, terms: list[Term], options: RegressionOptions
    ) -> None:
        self.y, self.n, self._options, self.rho = y, len(y), options, 0.0
        self.intercept = options.intercept
        # Time, scaled so that the history runs from -1 to 1.
        self._time = np.linspace(-1, 1 + 2 * horizon / (self.n - 1), self.n + horizon)
        self.rows: Bools = np.isfinite(y)
        for term in terms:
            self.rows &= np.isfinite(term.columns[: self.n]).all(axis=1)
        # The errors' standard deviations, or the Cholesky factor of their covariance.
        self._root: Floats | None = None
        has_variances, has_covariance = (
            options.variances is not None,
            options.covariance is not None,
        )
        if (options.errors == "ar1") + has_variances + has_covariance > 1:
            raise Unsuitable("give only one of errors=ar1, `variances` and `covariance`")
        if options.variances is not None:
            if len(options.variances) != self.n:
                raise Unsuitable(f"variances: give one for each of the {self.n} values")
            self._root = np.sqrt(np.array(options.variances) / options.variances[-1])[self.rows]
        elif options.covariance is not None:
            try:
                matrix = np.array(options.covariance).reshape(self.n, self.n)
                root = np.linalg.cholesky(matrix[self.rows][:, self.rows])
                self._root = root / np.sqrt(matrix[-1, -1] or 1)
            except ValueError:
                raise Unsuitable(
                    f"covariance: must be {self.n} x {self.n} and positive definite"
                ) from None

    def design_matrix(self, degree: int, terms: tuple[Term, ...]) -> Floats:
        trend = legendre.legvander(self._time, degree)
        if not self.intercept:  # polynomials that are 0 at t = 0
            trend = trend[:, :degree] * np.arange(1, len(trend) + 1)[:, None]
        return np.hstack([trend, *(t.columns for t in terms)])

    def _whiten(self, data: Floats) -> tuple[Floats, float]:
        """Transform the rows so that their errors are independent and have equal variance. Also
        return the transform's log Jacobian, which the likelihood needs."""
        if self._root is not None and self._root.ndim == 2:
            whitened = linalg.solve_triangular(self._root, data, lower=True)
            return whitened, np.log(self._root.diagonal()).sum()
        if self._root is not None:
            return data / self._root[:, None], np.log(self._root).sum()
        if not self.rho:
            return data, 0.0
        correlation = np.append(0.0, self.rho ** np.diff(np.flatnonzero(self.rows)))
        innovation_scale = np.sqrt(1 - correlation**2)
        innovations = data - correlation[:, None] * np.roll(data, 1, axis=0)
        return innovations / innovation_scale[:, None], np.log(innovation_scale).sum()

    def fit(self, degree: int, terms: tuple[Term, ...], ridge: float | None = None) -> FittedModel:
        """Fit one model. For AR(1) errors, this also estimates `self.rho`."""
        k = self._options.ridge if ridge is None else ridge
        data = np.column_stack([self.y, self.design_matrix(degree, terms)[: self.n]])[self.rows]
        signs = [0.0] * (degree + self.intercept) + [t.sign for t in terms for _ in t.labels]

        def fit_with(rho: float) -> FittedModel:
            self.rho = rho
            whitened, jacobian = self._whiten(data)
            fit = least_squares.solve(
                whitened[:, 1:], whitened[:, 0], k, np.array(signs), self.intercept
            )
            return FittedModel(
                degree, terms, fit, *(fit.criterion(c) + 2 * jacobian for c in ("aic", "bic"))
            )

        if self._options.errors != "ar1":
            return fit_with(0.0)
        search = {"bounds": (-0.99, 0.99), "method": "bounded", "options": {"xatol": 1e-4}}
        return fit_with(optimize.minimize_scalar(lambda rho: fit_with(rho).aic, **search).x)

    def coefficients(self, candidate: FittedModel) -> list[dict[str, Any]]:
        """The coefficients and their standard errors, with the trend in powers of t = 1, 2, ..."""
        size, fit = candidate.degree + self.intercept, candidate.fit
        basis_change = np.eye(len(fit.coefficients))
        for j in range(size):
            powers = Legendre.basis(j, domain=[1, self.n]).convert(kind=Polynomial).coef
            basis_change[: len(powers), j] = powers
        names = ["intercept", "t", *(f"t^{j}" for j in range(2, candidate.degree + 1))]
        names = names[not self.intercept : candidate.degree + 1]
        names += [label for term in candidate.terms for label in term.labels]
        errors = np.sqrt(fit.variance) * np.linalg.norm(basis_change @ fit.covariance_root, axis=1)
        rows = zip(names, basis_change @ fit.coefficients, errors, strict=True)
        return [{"name": name, "value": value, "standard_error": e} for name, value, e in rows]
