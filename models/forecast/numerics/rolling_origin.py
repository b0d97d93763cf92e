"""Rolling-origin backtests, in which a method forecasts from several points in the series' past.

An origin is the number of steps that the method may see. A forecast from one origin is a trial.

>>> choose_origins(np.ones(20), 4, 3).tolist()
[8, 13, 19]
"""

import numpy as np

from models.arrays import Floats, Ints

MIN_TRAINING_SHARE = 0.4  # at least this share of the values comes before the first origin


def choose_origins(y: Floats, horizon: int, count: int, span: int = 0) -> Ints:
    """Choose up to `count` evenly spaced origins in the last `max(count * horizon, span)` steps.

    The last origins have less than a full horizon after them, and are scored on what there is.
    """
    known = np.flatnonzero(np.isfinite(y))
    ends = known[min(max(int(MIN_TRAINING_SHARE * len(known)), 3), len(known) - 1) :]
    # A gap just before an origin would be interpolated from a value after it, which is a leak.
    if (follows_value := np.isfinite(y[ends - 1])).any():
        ends = ends[follows_value]
    ends = ends[min(np.searchsorted(ends, len(y) - max(count * horizon, span)), len(ends) - 1) :]
    ends = ends[: max(np.searchsorted(ends, len(y) - horizon // 4, "right"), 1)]
    return np.unique(ends[np.linspace(0, len(ends) - 1, count).astype(int)])


def actuals(y: Floats, origins: Ints, horizon: int) -> Floats:
    """The values that followed each origin, (origins, horizon). Unknown values are NaN."""
    return np.append(y, np.full(horizon, np.nan))[origins[:, None] + np.arange(horizon)]


def effective_trials(origins: Ints, horizon: int) -> float:
    """The approximate number of independent trials. Overlapping trials count as one."""
    return float(min(1 + np.ptp(origins) / horizon, len(origins)))
