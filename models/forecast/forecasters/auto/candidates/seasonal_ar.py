"""A seasonal autoregression, on the last few steps and on the steps about one and two cycles ago.

    y[t] = the sum over lags k of w[k] y[t-k]       the w[k] sum to 1

Because the coefficients sum to 1, the forecast follows a moving level and a growing amplitude.

>>> y = np.arange(60) + 5.0 * (np.arange(60) % 4 == 0)
>>> forecast(y, 2, [4]).round(2).tolist()
[65.0, 61.0]
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Floats
from models.forecast.numerics.least_squares import huber_regression

MAX_ROWS = 4000


def forecast(y: Floats, horizon: int, periods: Sequence[int]) -> Floats:
    n, short = len(y), periods[0]
    wanted = {2, 3, short + 2, 2 * short, 2 * short + 1}
    wanted |= {period + near for period in periods for near in (-1, 0, 1)}
    wanted |= {long + near for long in periods[1:] for near in (2, short, short + 1)}
    lags = np.array(sorted(lag for lag in wanted if 1 < lag < 0.45 * n), int)
    rows = np.arange(lags.max(initial=1), n)
    rows = rows[:: -(-len(rows) // MAX_ROWS)]
    weights = huber_regression(y[rows[:, None] - lags] - y[rows - 1, None], y[rows] - y[rows - 1])
    lags, weights = np.append(1, lags), np.append(1 - weights.sum(), weights)
    path, value_range = np.append(y, np.zeros(horizon)), np.ptp(y)
    low, high = y.min() - value_range, y.max() + value_range  # the fit may be explosive
    for t in range(n, n + horizon):
        path[t] = min(max(weights @ path[t - lags], low), high)
    return path[n:]
