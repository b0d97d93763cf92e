"""Least squares by singular value decomposition (Ueda, section 3.1.2).

    minimise |y - X b|^2 + k |c|^2

X is the design matrix and b the coefficients. c is b without the intercept, for columns that are
centred and scaled to unit length. k is the ridge penalty. Coefficients may have sign constraints.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from models.arrays import Floats

MAX_VARIANCE_INFLATION = 10.0


class Fit(NamedTuple):
    """The result of a least squares fit."""

    coefficients: Floats
    covariance_root: Floats  # root @ root.T times `variance` is the coefficients' covariance
    residual_squares: float
    rows: int
    parameters: float  # the effective number, which a ridge penalty lowers

    @property
    def dof(self) -> float:
        return self.rows - self.parameters

    @property
    def variance(self) -> float:
        return self.residual_squares / self.dof

    def criterion(self, name: str = "aic") -> float:
        """AIC (Ueda's eq. 3.11) or BIC. The error variance counts as a parameter."""
        penalty = 2.0 if name == "aic" else np.log(self.rows)
        misfit = self.rows * (np.log(2 * np.pi * self.residual_squares / self.rows) + 1)
        return float(misfit + penalty * (self.parameters + 1))


def _standardised(columns: Floats, intercept: bool) -> tuple[Floats, Floats, Floats]:
    """Centre the columns other than the intercept's and scale them to unit length. Return them,
    the shifts and the original lengths."""
    first, others = columns[:, 0], columns[:, intercept:]
    shifts = first @ others / (first @ first) if intercept else np.zeros(others.shape[1])
    centred = others - np.outer(first, shifts)
    lengths = np.linalg.norm(centred, axis=0)
    is_flat = lengths <= 1e-13 * np.linalg.norm(others, axis=0)
    lengths[is_flat], centred[:, is_flat] = 1.0, 0.0
    return centred / lengths, shifts, lengths


def solve(
    X: Floats, y: Floats, ridge: float = 0.0, signs: Floats | None = None, intercept: bool = True
) -> Fit:
    """Fit `y`. If `intercept` is true, X's first column is the intercept, and has no penalty.
    `signs` has +1 or -1 for each column whose coefficient must have that sign, and otherwise 0."""
    first, (Z, shifts, lengths) = X[:, 0], _standardised(X, intercept)
    mean = first @ y / (first @ first) if intercept else 0.0
    target, k = y - mean * first, Z.shape[1]
    free = np.ones(k, bool)
    if signs is not None and signs.any():
        signs = signs[intercept:]
        bounds = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
        stacked = np.vstack([Z, np.sqrt(ridge) * np.eye(k)])
        scaled = np.append(target / (np.linalg.norm(target) or 1.0), np.zeros(k))
        free = optimize.lsq_linear(stacked, scaled, bounds, "bvls").active_mask == 0
    U, s, Vt = np.linalg.svd(Z[:, free], full_matrices=False)
    gains = np.where(s > 1e-10, s / (s * s + ridge + 1e-300), 0.0)
    slopes = np.zeros((k, len(s)))
    slopes[free] = Vt.T * gains / lengths[free, None]
    coefficients, root = slopes @ (U.T @ target), slopes
    if intercept:
        coefficients = np.append(mean - shifts @ coefficients, coefficients)
        root = np.zeros((k + 1, len(s) + 1))
        root[0, 0], root[0, 1:], root[1:, 1:] = 1 / np.linalg.norm(first), -shifts @ slopes, slopes
    residuals = target - U @ (gains * s * (U.T @ target))
    # An exact fit leaves only rounding errors, which must not decide between models.
    squares = max(float(residuals @ residuals), 1e-24 * float(target @ target), 1e-290)
    return Fit(coefficients, root, squares, len(y), intercept + float(gains @ s))


def variance_inflation(X: Floats, ridge: float = 0.0, intercept: bool = True) -> Floats:
    """The variance inflation factor of each column except the intercept's."""
    _, s, Vt = np.linalg.svd(_standardised(X, intercept)[0], full_matrices=False)
    s = np.maximum(s, 1e-8)
    return ((Vt.T * s / (s * s + ridge)) ** 2).sum(axis=1)


def huber_regression(X: Floats, y: Floats, shrinkage: float = 0.0) -> Floats:
    """Huber's robust regression through the origin, by iteratively reweighted least squares.

    `shrinkage` is a ridge penalty relative to the residual sum of squares, so it does not change an
    exact fit.
    """
    weights, residuals, coefficients = np.ones(len(y)), y, np.zeros(X.shape[1])
    for _ in range(3):
        weighted = X.T * weights
        products = weighted @ X
        ridge = shrinkage * (weights @ residuals**2) + 1e-10 * np.trace(products) + 1e-200
        coefficients = np.linalg.solve(products + ridge * np.eye(len(products)), weighted @ y)
        residuals = y - X @ coefficients
        weights = 1 / np.maximum(np.abs(residuals) / (np.abs(residuals).mean() + 1e-200), 0.7)
    return coefficients
