"""Least squares by SVD, with ridge and sign constraints (Ueda, section 3.1.2)."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from models.arrays import Floats

WORRYING_INFLATION = 10.0


class Fit(NamedTuple):
    coefficients: Floats
    root: Floats  # root @ root.T is their covariance, in units of the error variance
    squares: float
    rows: int
    parameters: float  # the effective number

    @property
    def dof(self) -> float:
        return self.rows - self.parameters

    @property
    def variance(self) -> float:
        return self.squares / self.dof

    def criterion(self, name: str = "aic") -> float:
        """Eq. 3.11; the error variance counts as a parameter."""
        penalty = 2.0 if name == "aic" else np.log(self.rows)
        misfit = self.rows * (np.log(2 * np.pi * self.squares / self.rows) + 1)
        return float(misfit + penalty * (self.parameters + 1))


def _orthogonal_to_first(columns: Floats) -> tuple[Floats, Floats, Floats]:
    """The other columns, centred on the first and of unit length, with their shifts and lengths."""
    first, others = columns[:, 0], columns[:, 1:]
    shifts = first @ others / (first @ first)
    centred = others - np.outer(first, shifts)
    lengths = np.linalg.norm(centred, axis=0)
    is_flat = lengths <= 1e-13 * np.linalg.norm(others, axis=0)
    lengths[is_flat], centred[:, is_flat] = 1.0, 0.0
    return centred / lengths, shifts, lengths


def solve(X: Floats, y: Floats, ridge: float = 0.0, signs: Floats | None = None) -> Fit:
    """X's first column is the intercept's, and is never penalised. `signs` holds +1, -1 or 0."""
    first, (Z, shifts, lengths) = X[:, 0], _orthogonal_to_first(X)
    mean = first @ y / (first @ first)
    target, k = y - mean * first, Z.shape[1]
    free = np.ones(k, bool)
    if signs is not None and signs.any():
        bounds = np.where(signs[1:] > 0, 0, -np.inf), np.where(signs[1:] < 0, 0, np.inf)
        stacked = np.vstack([Z, np.sqrt(ridge) * np.eye(k)])
        scaled = np.append(target / (np.linalg.norm(target) or 1.0), np.zeros(k))
        free = optimize.lsq_linear(stacked, scaled, bounds, "bvls").active_mask == 0
    U, s, Vt = np.linalg.svd(Z[:, free], full_matrices=False)
    gains = np.where(s > 1e-10, s / (s * s + ridge + 1e-300), 0.0)
    slopes = np.zeros((k, len(s)))
    slopes[free] = Vt.T * gains / lengths[free, None]
    others = slopes @ (U.T @ target)
    coefficients = np.append(mean - shifts @ others, others)
    root = np.zeros((k + 1, len(s) + 1))
    root[0, 0], root[0, 1:], root[1:, 1:] = 1 / np.linalg.norm(first), -shifts @ slopes, slopes
    left = target - U @ (gains * s * (U.T @ target))
    # Rounding is all that is left of an exact fit, and must not decide between models.
    squares = max(float(left @ left), 1e-24 * float(target @ target), 1e-290)
    return Fit(coefficients, root, squares, len(y), 1 + float(gains @ s))


def inflation(X: Floats) -> Floats:
    """The variance inflation factor of each column after the first."""
    _, s, Vt = np.linalg.svd(_orthogonal_to_first(X)[0], full_matrices=False)
    return ((Vt.T / np.maximum(s, 1e-8)) ** 2).sum(axis=1)
