"""Fitting a polynomial trend and terms by least squares, ordinary or generalised."""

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
    """Every candidate is fitted to the same rows, so that their criteria compare."""

    def __init__(
        self, y: Floats, horizon: int, terms: list[Term], options: RegressionOptions
    ) -> None:
        self.y, self.n, self._options, self.rho = y, len(y), options, 0.0
        self.intercept = options.intercept
        self._place = np.linspace(-1, 1 + 2 * horizon / (self.n - 1), self.n + horizon)
        self.rows: Bools = np.isfinite(y)
        for term in terms:
            self.rows &= np.isfinite(term.columns[: self.n]).all(axis=1)
        self._root: Floats | None = None
        if (
            sum(
                (
                    options.errors == "ar1",
                    options.variances is not None,
                    options.covariance is not None,
                )
            )
            > 1
        ):
            raise Unsuitable("give only one of errors=ar1, `variances` and `covariance`")
        if options.variances is not None:
            if len(options.variances) != self.n:
                raise Unsuitable(f"variances: give one for each of the {self.n} values")
            self._root = np.sqrt(np.array(options.variances) / options.variances[-1])[self.rows]
        elif options.covariance is not None:
            try:
                matrix = np.array(options.covariance).reshape(self.n, self.n)
                self._root = np.linalg.cholesky(matrix[self.rows][:, self.rows]) / np.sqrt(
                    matrix[-1, -1] or 1
                )
            except ValueError:
                raise Unsuitable(
                    f"covariance: must be {self.n} x {self.n} and positive definite"
                ) from None

    def design_matrix(self, degree: int, terms: tuple[Term, ...]) -> Floats:
        trend = legendre.legvander(self._place, degree)
        if not self.intercept:  # polynomials that are 0 at t = 0
            trend = trend[:, :degree] * np.arange(1, len(trend) + 1)[:, None]
        return np.hstack([trend, *(t.columns for t in terms)])

    def _whiten(self, data: Floats) -> tuple[Floats, float]:
        """Generalised least squares is ordinary on these rows; also the log Jacobian."""
        if self._root is not None and self._root.ndim == 2:
            return linalg.solve_triangular(self._root, data, lower=True), np.log(
                self._root.diagonal()
            ).sum()
        if self._root is not None:
            return data / self._root[:, None], np.log(self._root).sum()
        if not self.rho:
            return data, 0.0
        carried = np.append(0.0, self.rho ** np.diff(np.flatnonzero(self.rows)))
        fresh = np.sqrt(1 - carried**2)
        return (data - carried[:, None] * np.roll(data, 1, axis=0)) / fresh[:, None], np.log(
            fresh
        ).sum()

    def fit(self, degree: int, terms: tuple[Term, ...], ridge: float | None = None) -> FittedModel:
        k = self._options.ridge if ridge is None else ridge
        data = np.column_stack([self.y, self.design_matrix(degree, terms)[: self.n]])[self.rows]
        signs = [0.0] * (degree + self.intercept) + [t.sign for t in terms for _ in t.labels]

        def at(rho: float) -> FittedModel:
            self.rho = rho
            white, jacobian = self._whiten(data)
            fit = least_squares.solve(white[:, 1:], white[:, 0], k, np.array(signs), self.intercept)
            return FittedModel(
                degree, terms, fit, *(fit.criterion(c) + 2 * jacobian for c in ("aic", "bic"))
            )

        if self._options.errors != "ar1":
            return at(0.0)
        search = {"bounds": (-0.99, 0.99), "method": "bounded", "options": {"xatol": 1e-4}}
        return at(optimize.minimize_scalar(lambda rho: at(rho).aic, **search).x)

    def coefficients(self, candidate: FittedModel) -> list[dict[str, Any]]:
        """With the trend rewritten in powers of t = 1, 2, ..."""
        size, fit = candidate.degree + self.intercept, candidate.fit
        change = np.eye(len(fit.coefficients))
        for j in range(size):
            powers = Legendre.basis(j, domain=[1, self.n]).convert(kind=Polynomial).coef
            change[: len(powers), j] = powers
        names = ["intercept", "t", *(f"t^{j}" for j in range(2, candidate.degree + 1))]
        names = names[not self.intercept : candidate.degree + 1]
        names += [label for term in candidate.terms for label in term.labels]
        errors = np.sqrt(fit.variance) * np.linalg.norm(change @ fit.covariance_root, axis=1)
        rows = zip(names, change @ fit.coefficients, errors, strict=True)
        return [{"name": name, "value": value, "standard_error": e} for name, value, e in rows]
