"""Slopes with which to carry the last value on, for records too short to fit a model of the slope.

>>> rising, turned = np.arange(12.0), np.array([0.0, 2, 4, 6, 8, 10, 12, 9, 6, 3])
>>> round(agreed(rising), 6), agreed(turned), recent(turned) < 0
(1.0, 0.0, True)
"""

import numpy as np

from models.arrays import Floats

RECENT_MEMORY, LATEST_MEMORY = 5.0, 3.0  # steps, over which a move is forgotten


def recent_slope(y: Floats, memory: float = RECENT_MEMORY) -> float:
    """The mean move, the later ones counting more."""
    return float(np.average(np.diff(y), weights=np.exp(np.arange(1 - len(y), 0) / memory)))


def agreed_slope(y: Floats) -> float:
    """The gentlest of the mean move, the latest moves and the fitted line; 0 unless all three go
    the same way."""
    slopes = (
        np.diff(y).mean(),
        recent_slope(y, LATEST_MEMORY),
        np.polyfit(np.arange(len(y)), y, 1)[0],
    )
    return float(np.median([min(slopes), max(slopes), 0.0]))
