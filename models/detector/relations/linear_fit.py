"""Each series of a group as a linear function of the others, from one running covariance.

With P the inverse of the correlations and z the standardised row, what the others leave unexplained
of series j is (P z)[j] / P[j, j], and its variance is 1 / P[j, j]. So one inversion gives every
regression at once.
"""

from dataclasses import dataclass

import numpy as np

from models.arrays import Bools, Floats
from models.detector import constants as K


@dataclass
class LinearFit:
    weight: Floats  # (k,): the discounted rows that each series has had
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
        """Which series have moved, over enough rows to fit this many."""
        has_moved = self.spread > 1e-12 * np.abs(self.mean)
        return has_moved & (self.weight > max(1.5 * K.REFIT_EVERY_ROWS, 1.5 * len(self.mean)))

    def coefficients(self, trusted: Bools) -> tuple[Floats, Floats]:
        """(k, k): row j predicts z[j] from the other trusted series. (k,): the errors' spreads."""
        scale = np.sqrt(self.sums.diagonal())
        scale[scale == 0] = np.inf
        correlations = self.sums / scale / scale[:, None]
        inner = correlations[np.ix_(trusted, trusted)]
        ridge = K.RIDGE + len(inner) / self.weight.max() ** 2
        precision = np.linalg.inv(inner + ridge * np.eye(len(inner)))
        slopes = np.zeros_like(correlations)
        slopes[:, trusted] = correlations[:, trusted] @ precision
        left = 1 + ridge - (slopes * correlations).sum(axis=1)
        slopes[np.ix_(trusted, trusted)] = (
            np.eye(len(inner)) - precision / precision.diagonal()[:, None]
        )
        left[trusted] = 1 / precision.diagonal()
        # Many predictors fit a few rows well by luck.
        return slopes, np.sqrt(
            left.clip(ridge) / max(1 - len(inner) / self.weight.max(), K.RETURN_SHARE) ** 2
        )

    def standardise(self, rows: Floats) -> Floats:
        z = (rows - self.mean) / np.where(self.is_known, self.spread, np.nan)
        return z.clip(-K.OVERLOAD_RATIO, K.OVERLOAD_RATIO)

    def learn(self, rows: Floats) -> None:
        """Add (n, k) rows, in which NaN is a missing value. A wild one teaches little."""
        is_there = ~np.isnan(rows)
        counts, ordered = is_there.sum(axis=0), np.sort(rows, axis=0)
        low, high = (
            np.nan_to_num(ordered[at.astype(int), np.arange(len(counts))])
            for at in (
                np.minimum(K.MAX_SPIKE_ROWS, counts // 2),
                np.maximum(counts - 1 - K.MAX_SPIKE_ROWS, 0),
            )
        )
        reach = np.where(self.is_known, K.FIT_CLIP * self.spread, np.inf)
        rows = rows.clip(2 * low - high, 2 * high - low).clip(self.mean - reach, self.mean + reach)
        own_mean = np.where(is_there, rows, 0).sum(axis=0) / np.maximum(counts, 1)
        away, old = (
            np.where(is_there, rows - own_mean, 0),
            self.weight * (1 - len(rows) / K.FIT_MEMORY),
        )
        self.weight = (old + counts).astype(np.float32)
        share = counts / np.maximum(self.weight, 1)
        shift = (own_mean - self.mean) * np.sqrt(old * share)
        self.sums = (
            self.sums * (1 - len(rows) / K.FIT_MEMORY) + away.T @ away + np.outer(shift, shift)
        )
        self.mean = self.mean + share * (own_mean - self.mean)
