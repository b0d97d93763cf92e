"""Series watched together.

The members' means and covariance are learned as they go. Each member after the first is then
predicted from those before it, as in a Cholesky factorisation, and what is left over is a series
of its own for the ordinary filter. The motion that two sensors share cancels there, so a small
drift between them stands out. Each prediction is made before its observation is learned.

>>> rng = np.random.default_rng(0)
>>> shared = rng.normal(size=500).cumsum()
>>> rows = np.column_stack([shared, 2 * shared + 0.1 * rng.normal(size=500)])
>>> float(Joint.new(2).residuals(rows)[100:].std().round(1))
0.1
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.arrays import Floats
from models.jit.compiler import kernel

FORMAT = 1
MAX_WEIGHT = 5000  # observations
WARM_UP_PER_MEMBER = 10  # observations a member, before which nothing is predicted
OUTLIER_DEVIATIONS = 3.0  # a residual of more standard deviations than this teaches less


@dataclass
class Joint:
    mean: Floats  # (k,)
    covariance: Floats  # (k, k)
    weight: float

    @classmethod
    def new(cls, members: int) -> "Joint":
        return cls(np.zeros(members), np.zeros((members, members)), 0.0)

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "Joint":
        if saved["format"] != FORMAT:
            raise ValueError(f"joint state format {saved['format']} needs a newer release")
        return cls(np.array(saved["mean"]), np.array(saved["covariance"]), saved["weight"])

    def save(self) -> dict[str, Any]:
        moments = {"mean": self.mean.tolist(), "covariance": self.covariance.tolist()}
        return {"format": FORMAT, "weight": self.weight, **moments}

    def residuals(self, rows: Floats) -> Floats:
        """Learn from (n, k) rows; return (n, k - 1) residuals, NaN while there is too little."""
        out = np.full((len(rows), len(self.mean) - 1), np.nan)
        self.weight = _learn(
            self.mean, self.covariance, self.weight, np.array(rows, order="C"), out
        )
        return out


@kernel
def _learn(mean: Floats, covariance: Floats, weight: float, rows: Floats, out: Floats) -> float:
    k = len(mean)
    for t in range(len(rows)):
        left, rest, surprise = rows[t] - mean, covariance.copy(), 0.0
        for i in range(k):  # eliminate each member in turn from those after it
            if rest[i, i] <= 1e-12 * covariance[i, i]:
                continue
            if i:
                surprise = max(surprise, abs(left[i]) / math.sqrt(rest[i, i]))
            for j in range(i + 1, k):
                coefficient = rest[j, i] / rest[i, i]
                left[j] -= coefficient * left[i]
                for m in range(i + 1, k):
                    rest[j, m] -= coefficient * rest[i, m]
        trust = 1.0
        if weight >= WARM_UP_PER_MEMBER * k:
            out[t] = left[1:]
            trust = (OUTLIER_DEVIATIONS / max(surprise, OUTLIER_DEVIATIONS)) ** 2
        weight = min(weight + trust, MAX_WEIGHT)
        gain, away = trust / weight, rows[t] - mean
        for i in range(k):
            mean[i] += gain * away[i]
            for j in range(k):
                covariance[i, j] = (1.0 - gain) * (covariance[i, j] + gain * away[i] * away[j])
    return weight
