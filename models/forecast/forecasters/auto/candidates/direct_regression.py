"""Direct multi-step regression: a separate robust regression for each lead h.

    y[t+h] - level[t] = b[h] . (recent means, and values at the same phase of earlier cycles)

A one-step model that is iterated for a day compounds its errors. This method instead estimates from
the history how much of a deviation remains after h steps, and how well yesterday and last week
predict it.

>>> y = np.random.default_rng(0).normal(5, 1, 500)
>>> bool(np.abs(forecast(y, 20, []) - 5).max() < 0.2)
True
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Floats, Ints
from models.forecast.numerics.least_squares import huber_regression
from models.forecast.preprocessing.seasonal_lags import SeasonalLags

LEADS = 6  # the number of leads that get a regression; coefficients in between are interpolated
ROWS = 500  # in each regression
LAGGED_CYCLES = (7, 4)  # how many earlier cycles to use, of the shorter and of the longer period
MIN_CYCLES = 2.5
SHRINKAGE = 0.3  # a coefficient's prior precision, relative to one independent window of history


def forecast(y: Floats, horizon: int, seasonal_lags: Sequence[SeasonalLags]) -> Floats:
    n, sums = len(y), np.append(0.0, y.cumsum())
    seasonal_lags = [lags for lags in seasonal_lags if n >= MIN_CYCLES * lags.period]
    span = seasonal_lags[0].period if seasonal_lags else max(min(horizon, n // 8), 2)

    def mean(last: Ints, width: int) -> Floats:
        first = (last + 1 - width).clip(0)
        return (sums[last + 1] - sums[first]) / (last + 1 - first)

    def columns(last: Ints, target: Ints) -> tuple[Floats, Floats]:
        """The features for predicting the steps `target` from the steps `last`, and the level."""
        level = mean(last, span)
        features = [
            mean(last, width) - level for width in (1, max(span // 8, 2), 7 * span, 30 * span)
        ]
        for lags, count in zip(seasonal_lags, LAGGED_CYCLES, strict=False):
            same_phase = y[lags.same_phase_steps(target, last, count)] - level[:, None]
            features += [same_phase[:, 0], same_phase.mean(axis=1), np.median(same_phase, axis=1)]
            earlier = lags.same_phase_steps(last, (last - 1).clip(0), count)
            for rise in (y[last, None] - y[earlier], level[:, None] - mean(earlier, span)):
                features += [rise[:, 0], rise.mean(axis=1)]
        return np.column_stack(features), level

    leads = np.unique(np.geomspace(1, max(min(horizon, n // 4), 1), LEADS).round().astype(int))
    fits = []
    for lead in leads:
        first = min(span + (seasonal_lags[-1].period if seasonal_lags else span), (n - lead) // 2)
        last = np.unique(np.linspace(first, n - 1 - lead, ROWS).astype(int))
        X, level = columns(last, last + lead)
        independent_windows = min(n / max(lead, span / 3), len(last))
        fits.append(
            huber_regression(X, y[last + lead] - level, SHRINKAGE * 3 / independent_windows)
        )
    steps = np.arange(1, horizon + 1)
    weights = [np.interp(np.log(steps), np.log(leads), column) for column in np.transpose(fits)]
    X, level = columns(np.full(horizon, n - 1), n - 1 + steps)
    return level + (X * np.transpose(weights)).sum(axis=1)
