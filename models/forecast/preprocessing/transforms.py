"""Simple transformations of a series in which NaN means missing."""

import numpy as np

from models.arrays import Floats


def standardise(y: Floats) -> tuple[Floats, float, float]:
    """Return (y - centre) / scale, which has mean 0 and variance 1, the centre and the scale."""
    centre = float(np.nanmean(y))
    largest = float(np.nanmax(np.abs(y - centre))) or 1.0  # dividing by this avoids underflow
    scale = largest * float(np.nanstd((y - centre) / largest)) or 1.0
    return (y - centre) / scale, centre, scale


def fill_gaps(y: Floats) -> Floats:
    """Return a copy of `y` with its gaps filled by linear interpolation."""
    known = np.flatnonzero(np.isfinite(y))
    if len(known) == len(y):
        return np.array(y, float)
    return np.interp(np.arange(len(y)), known, y[known])
