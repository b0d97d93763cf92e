"""Holt-Winters smoothing with two cycles and a decaying residual (after Taylor 2003).

    e = y[t] - level - short[t] - long[t]       level += a e
    short[t] += b (1 - a) e                     long[t] += c (1 - a) e

short[t] and long[t] are the seasonal effects at the phase of step t. The forecast adds a share of
the last residual, which is fitted for each lead. The gains (a, b, c) are scored by their errors at
the leads to be forecast, not at one step. That score weights the forecasts of a grid of gains.

>>> cycle = Cycle("other", 2, np.arange(22) % 2)
>>> forecast(np.tile([1.0, 3.0], 10), 2, [cycle]).round(3).tolist()
[1.0, 3.0]
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from models.arrays import Floats, Ints
from models.forecast.preprocessing.seasonal_profiles import Cycle
from models.jit.compiler import vector_kernel

LEVEL_GAINS = (0.1, 0.5, 2.0)  # summed over one period of the shorter cycle
SHORT_GAINS, LONG_GAINS = (0.03, 0.12, 0.35, 0.8), (0.0, 0.2, 0.45)
LEADS, SCORED_ORIGINS = 4, 1000  # each grid point is scored at this many leads and origins
WEIGHT_EXPONENT = 40  # an error that is 1/40 larger divides a grid point's weight by e
MAX_WORK = 1_500_000  # steps times points of the grid


@vector_kernel
def _run(
    y: Floats, short: Ints, long: Ints, gains: Floats, leads: Ints, origins: Ints, ahead: Floats
) -> float:
    """Write the forecast to `ahead`, and return the sum of absolute errors at `leads`. `short` and
    `long` are each step's phase in the two cycles."""
    n, period = len(y), short.max() + 1
    short_effects, long_effects = np.zeros(period), np.zeros(long.max() + 1)
    levels, cyclic, level = np.empty(n), np.empty(n), y[:period].mean()
    for t in range(period):
        short_effects[short[t]] = y[t] - level
    for start in range(0, n, period):
        short_gain = max(gains[1], period / (start + period))  # a running mean in the first cycles
        for t in range(start, min(start + period, n)):
            cyclic[t] = short_effects[short[t]] + long_effects[long[t]]
            error = y[t] - level - cyclic[t]
            level += gains[0] * error
            short_effects[short[t]] += short_gain * (1.0 - gains[0]) * error
            long_effects[long[t]] += gains[2] * (1.0 - gains[0]) * error * (start > 0)
            levels[t] = level
    residuals = y[origins] - levels[origins] - cyclic[origins]
    persistence, loss = np.zeros(len(leads) + 1), 0.0
    for i, lead in enumerate(leads):
        errors = y[origins + lead] - levels[origins] - cyclic[origins + lead]
        share = (residuals * errors).sum() / ((residuals * residuals).sum() + 1e-200)
        persistence[i] = min(max(share, 0.0), 1.0)
        loss += np.abs(errors - persistence[i] * residuals).sum()
    last_residual, i = y[-1] - level - short_effects[short[n - 1]] - long_effects[long[n - 1]], 0
    for h in range(len(ahead)):
        i += i + 1 < len(leads) and h + 1 >= leads[i + 1]
        end = leads[i + 1] if i + 1 < len(leads) else 3 * leads[i]
        share = persistence[i] + (persistence[i + 1] - persistence[i]) * min(
            (h + 1 - leads[i]) / (end - leads[i]), 1.0
        )
        ahead[h] = (
            level + short_effects[short[n + h]] + long_effects[long[n + h]] + share * last_residual
        )
    return loss


def forecast(y: Floats, horizon: int, cycles: Sequence[Cycle]) -> Floats:
    """`y` must cover one and a half periods of the first cycle."""
    n, short, long = len(y), cycles[0], cycles[-1]
    furthest = max(min(horizon, short.period - 1, n // 4), 1)
    leads = np.unique(np.geomspace(1, furthest, LEADS).astype(np.int64))
    first = max(min(short.period + long.period, n // 2), min(short.period, n - 1 - furthest))
    origins = np.unique(np.linspace(first, n - 1 - furthest, SCORED_ORIGINS).astype(np.int64))
    levels = [min(gain / short.period, 0.9) for gain in LEVEL_GAINS]
    grid = np.array(list(product(levels, SHORT_GAINS, LONG_GAINS if len(cycles) > 1 else [0.0])))
    grid = grid[:: 1 if n * len(grid) < MAX_WORK else 5]
    ahead = np.empty((len(grid), horizon))
    losses = 1e-200 + np.array(
        [
            _run(y, short.phase, long.phase, gains, leads, origins, row)
            for gains, row in zip(grid, ahead, strict=True)
        ]
    )
    return np.average(ahead, axis=0, weights=(losses.min() / losses) ** WEIGHT_EXPONENT)
