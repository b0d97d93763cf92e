import numpy as np

from models.arrays import Floats


def standardise(y: Floats) -> tuple[Floats, float, float]:
    """`y` as (y - centre) / scale, with the centre and the scale."""
    centre = float(np.nanmean(y))
    largest = float(np.nanmax(np.abs(y - centre))) or 1.0  # squares of tiny values would vanish
    scale = largest * float(np.nanstd((y - centre) / largest)) or 1.0
    return (y - centre) / scale, centre, scale


def fill_gaps(y: Floats) -> Floats:
    """`y` with straight lines across its gaps."""
    known = np.flatnonzero(np.isfinite(y))
    if len(known) == len(y):
        return np.array(y, float)
    return np.interp(np.arange(len(y)), known, y[known])
