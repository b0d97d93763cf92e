"""Rolling origins: where a forecast is tried on the series' own past, and what it missed.

>>> origins(np.ones(20), 4, 3).tolist()
[8, 13, 19]
"""

import numpy as np

from models.arrays import Floats, Ints

MIN_TRAINING_SHARE = 0.4  # of the values come before the first origin


def choose_origins(y: Floats, horizon: int, count: int, span: int = 0) -> Ints:
    """How many steps each trial may see. They reach back a horizon each, or `span` in all if that
    is more. The last ones have less than a horizon after them, and are scored on what there is."""
    known = np.flatnonzero(np.isfinite(y))
    ends = known[min(max(int(MIN_TRAINING_SHARE * len(known)), 3), len(known) - 1) :]
    if (is_whole := np.isfinite(y[ends - 1])).any():  # a gap just before is filled from after
        ends = ends[is_whole]
    ends = ends[min(np.searchsorted(ends, len(y) - max(count * horizon, span)), len(ends) - 1) :]
    ends = ends[: max(np.searchsorted(ends, len(y) - horizon // 4, "right"), 1)]
    return np.unique(ends[np.linspace(0, len(ends) - 1, count).astype(int)])


def actuals(y: Floats, origins: Ints, horizon: int) -> Floats:
    """What followed each origin, (origins, horizon); NaN where that is not known."""
    return np.append(y, np.full(horizon, np.nan))[origins[:, None] + np.arange(horizon)]


def effective_trials(origins: Ints, horizon: int) -> float:
    """About how many trials there are, counting those that overlap as one."""
    return float(min(1 + np.ptp(origins) / horizon, len(origins)))
