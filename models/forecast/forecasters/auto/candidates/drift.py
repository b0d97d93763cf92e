"""Slope estimates for a drift forecast, for series that are too short for a model of the slope.

    forecast[h] = last value + h * slope

>>> rising, turned = np.arange(12.0), np.array([0.0, 2, 4, 6, 8, 10, 12, 9, 6, 3])
>>> round(agreed_slope(rising), 6), agreed_slope(turned), recent_slope(turned) < 0
(1.0, 0.0, True)
"""

import numpy as np

from models.arrays import Floats

RECENT_MEMORY, LATEST_MEMORY = 5.0, 3.0  # time constants of the weights, in steps


def recent_slope(y: Floats, memory: float = RECENT_MEMORY) -> float:
    """The exponentially weighted mean of the differences between successive values."""
    return float(np.average(np.diff(y), weights=np.exp(np.arange(1 - len(y), 0) / memory)))


def agreed_slope(y: Floats) -> float:
    """The flattest of three slopes: the overall mean, the latest and the least squares slope. It is
    0 unless all three have the same sign."""
    slopes = (
        np.diff(y).mean(),
        recent_slope(y, LATEST_MEMORY),
        np.polyfit(np.arange(len(y)), y, 1)[0],
    )
    return float(np.median([min(slopes), max(slopes), 0.0]))
