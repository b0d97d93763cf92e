"""Predicts each series of a group as a linear function of the others, from one running covariance.

Let P be the inverse of the correlation matrix, and z a standardised row. The residual of series j
is (P z)[j] / P[j, j], and its variance is 1 / P[j, j]. So one inversion gives every regression. In
the shapes below, k is the number of series and n the number of rows.
"""

from dataclasses import dataclass

import numpy as np

from models.arrays import Bools, Floats
from models.detector import constants


@dataclass
class LinearFit:
    weight: Floats  # (k,), the discounted row count of each series
    mean: Floats  # (k,)
    sums: Floats  # (k, k), of products of deviations

    @classmethod
    def new(cls, members: int) -> "LinearFit":
        return cls(np.zeros(members, np.float32), np.zeros(members), np.zeros((members, members)))

    @property
    def spread(self) -> Floats:
        return np.sqrt(self.sums.diagonal() / np.maximum(self.weight, 1))

    @property
    def is_known(self) -> Bools:
        """Which series have varied, and have enough rows for a fit of this many series."""
        has_moved = self.spread > 1e-12 * np.abs(self.mean)
        return has_moved & (
            self.weight > max(1.5 * constants.REFIT_EVERY_ROWS, 1.5 * len(self.mean))
        )

    def coefficients(self, trusted: Bools) -> tuple[Floats, Floats]:
        """Return the slopes (k, k) and the residuals' standard deviations (k,).

        Row j of the slopes predicts z[j] from the other trusted series.
        """
        scale = np.sqrt(self.sums.diagonal())
        scale[scale == 0] = np.inf
        correlations = self.sums / scale / scale[:, None]
        inner = correlations[np.ix_(trusted, trusted)]
        ridge = constants.RIDGE + len(inner) / self.weight.max() ** 2
        precision = np.linalg.inv(inner + ridge * np.eye(len(inner)))
        slopes = np.zeros_like(correlations)
        slopes[:, trusted] = correlations[:, trusted] @ precision
        unexplained = 1 + ridge - (slopes * correlations).sum(axis=1)
        slopes[np.ix_(trusted, trusted)] = (
            np.eye(len(inner)) - precision / precision.diagonal()[:, None]
        )
        unexplained[trusted] = 1 / precision.diagonal()
        # Many predictors can fit a few rows well by chance, so the errors are widened.
        return slopes, np.sqrt(
            unexplained.clip(ridge)
            / max(1 - len(inner) / self.weight.max(), constants.RETURN_SHARE) ** 2
        )

    def standardise(self, rows: Floats) -> Floats:
        standardised = (rows - self.mean) / np.where(self.is_known, self.spread, np.nan)
        return standardised.clip(-constants.OVERLOAD_RATIO, constants.OVERLOAD_RATIO)

    def learn(self, rows: Floats) -> None:
        """Add rows (n, k), in which NaN is a missing value. Outliers are clipped."""
        is_present = ~np.isnan(rows)
        counts, ordered = is_present.sum(axis=0), np.sort(rows, axis=0)
        low, high = (
            np.nan_to_num(ordered[rank.astype(int), np.arange(len(counts))])
            for rank in (
                np.minimum(constants.MAX_SPIKE_ROWS, counts // 2),
                np.maximum(counts - 1 - constants.MAX_SPIKE_ROWS, 0),
            )
        )
        limit = np.where(self.is_known, constants.FIT_CLIP * self.spread, np.inf)
        rows = rows.clip(2 * low - high, 2 * high - low).clip(self.mean - limit, self.mean + limit)
        batch_mean = np.where(is_present, rows, 0).sum(axis=0) / np.maximum(counts, 1)
        deviations = np.where(is_present, rows - batch_mean, 0)
        old_weight = self.weight * (1 - len(rows) / constants.FIT_MEMORY)
        self.weight = (old_weight + counts).astype(np.float32)
        share = counts / np.maximum(self.weight, 1)
        shift = (batch_mean - self.mean) * np.sqrt(old_weight * share)
        self.sums = (
            self.sums * (1 - len(rows) / constants.FIT_MEMORY)
            + deviations.T @ deviations
            + np.outer(shift, shift)
        )
        self.mean = self.mean + share * (batch_mean - self.mean)
