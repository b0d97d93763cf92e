"""A regression for each lead, on the recent means and on the same phase of earlier turns.

A model of one step, run a day ahead, compounds its faults. This one asks of the record itself how
much of a departure is left after so many steps, and how far yesterday and last week foretell it.

>>> y = np.random.default_rng(0).normal(5, 1, 500)
>>> bool(np.abs(forecast(y, 20, []) - 5).max() < 0.2)
True
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Floats, Ints
from models.forecast.numerics.least_squares import huber_regression
from models.forecast.preprocessing.seasonal_lags import SeasonalLags

LEADS, ROWS = 6, 500  # regressions, between which coefficients are interpolated; and their size
LAGGED_CYCLES = (7, 4)  # turns of the shorter cycle and of the longer
MIN_CYCLES = 2.5
SHRINKAGE = 0.3  # a coefficient's prior precision, for each independent stretch of the record


def forecast(y: Floats, horizon: int, seasonal_lags: Sequence[SeasonalLags]) -> Floats:
    n, sums = len(y), np.append(0.0, y.cumsum())
    seasonal_lags = [each for each in seasonal_lags if n >= MIN_CYCLES * each.period]
    span = seasonal_lags[0].period if seasonal_lags else max(min(horizon, n // 8), 2)

    def mean(last: Ints, width: int) -> Floats:
        first = (last + 1 - width).clip(0)
        return (sums[last + 1] - sums[first]) / (last + 1 - first)

    def columns(last: Ints, target: Ints) -> tuple[Floats, Floats]:
        level = mean(last, span)
        found = [mean(last, width) - level for width in (1, max(span // 8, 2), 7 * span, 30 * span)]
        for each, count in zip(seasonal_lags, LAGGED_CYCLES, strict=False):
            then = y[each.same_phase_steps(target, last, count)] - level[:, None]
            found += [then[:, 0], then.mean(axis=1), np.median(then, axis=1)]
            earlier = each.same_phase_steps(last, (last - 1).clip(0), count)
            for rise in (y[last, None] - y[earlier], level[:, None] - mean(earlier, span)):
                found += [rise[:, 0], rise.mean(axis=1)]
        return np.column_stack(found), level

    leads = np.unique(np.geomspace(1, max(min(horizon, n // 4), 1), LEADS).round().astype(int))
    fits = []
    for lead in leads:
        first = min(span + (seasonal_lags[-1].period if seasonal_lags else span), (n - lead) // 2)
        last = np.unique(np.linspace(first, n - 1 - lead, ROWS).astype(int))
        X, level = columns(last, last + lead)
        stretches = min(n / max(lead, span / 3), len(last))
        fits.append(huber_regression(X, y[last + lead] - level, SHRINKAGE * 3 / stretches))
    steps = np.arange(1, horizon + 1)
    weights = [np.interp(np.log(steps), np.log(leads), each) for each in np.transpose(fits)]
    X, level = columns(np.full(horizon, n - 1), n - 1 + steps)
    return level + (X * np.transpose(weights)).sum(axis=1)
