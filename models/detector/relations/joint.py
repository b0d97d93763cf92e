"""The model of a joint: a set of series that a user has asked to be watched together.

The model learns the members' means and covariance online. It predicts each member after the first
from the members before it, as in a Cholesky factorisation. The residual of each prediction becomes
a series of its own, which the ordinary filter watches. Movement that two sensors share cancels in
the residual, so a small drift between them is easy to see. Each observation is predicted before
the model learns from it.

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
MAX_WEIGHT = 5000  # the model remembers about this many observations
WARM_UP_PER_MEMBER = 10  # predictions begin after this many observations for each member
OUTLIER_DEVIATIONS = 3.0  # a row with a larger standardised residual gets less weight


@dataclass
class Joint:
    """The running mean and covariance of k members."""

    mean: Floats  # (k,)
    covariance: Floats  # (k, k)
    weight: float  # the effective number of observations so far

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
        """Learn from (n, k) rows; return (n, k - 1) residuals, which are NaN during warm-up."""
        out = np.full((len(rows), len(self.mean) - 1), np.nan)
        self.weight = _learn(
            self.mean, self.covariance, self.weight, np.array(rows, order="C"), out
        )
        return out


@kernel
def _learn(mean: Floats, covariance: Floats, weight: float, rows: Floats, out: Floats) -> float:
    """Update `mean` and `covariance`, write residuals to `out`, and return the new weight."""
    k = len(mean)
    for t in range(len(rows)):
        residual, conditional, max_deviations = rows[t] - mean, covariance.copy(), 0.0
        for i in range(k):  # Gaussian elimination of member i from the members after it
            if conditional[i, i] <= 1e-12 * covariance[i, i]:
                continue
            if i:
                deviations = abs(residual[i]) / math.sqrt(conditional[i, i])
                max_deviations = max(max_deviations, deviations)
            for j in range(i + 1, k):
                coefficient = conditional[j, i] / conditional[i, i]
                residual[j] -= coefficient * residual[i]
                for m in range(i + 1, k):
                    conditional[j, m] -= coefficient * conditional[i, m]
        row_weight = 1.0
        if weight >= WARM_UP_PER_MEMBER * k:
            out[t] = residual[1:]
            row_weight = (OUTLIER_DEVIATIONS / max(max_deviations, OUTLIER_DEVIATIONS)) ** 2
        weight = min(weight + row_weight, MAX_WEIGHT)
        gain, error = row_weight / weight, rows[t] - mean
        for i in range(k):
            mean[i] += gain * error[i]
            for j in range(k):
                covariance[i, j] = (1.0 - gain) * (covariance[i, j] + gain * error[i] * error[j])
    return weight
