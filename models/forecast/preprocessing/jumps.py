"""Steps that nothing in the record foretells, such as a tank's refill or a new set point.

>>> y = np.arange(200.0) % 120 + np.random.default_rng(0).normal(0, 0.1, 200)
>>> np.flatnonzero(find(y, [])).tolist()
[120]
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Bools, Floats, Ints
from models.forecast.preprocessing.seasonal_profiles import Cycle
from models.forecast.preprocessing.transforms import fill_gaps

USUAL_MOVE_QUANTILE = 0.97  # the quantile of the moves that is the largest ordinary one
MIN_JUMP_RATIO = 5.0  # times that: 11 sigmas of a Gaussian move
MIN_DURATION = 3  # values, as for the filter; fewer are a spike
MIN_VALUES = 40
PHASE_TOLERANCE = {
    "day": 0.06,
    "week": 0.06 / 7,
}  # of the cycle: a shift may be an hour early or late
OTHER_PHASE_TOLERANCE = 0.015
MIN_RECURRING_SHARE = 0.4  # of a cycle's turns: five days in seven, less holidays

MIN_SWITCHES, MIN_SWITCH_BALANCE = (
    4,
    0.3,
)  # jumps each way, and the lesser way's sum over the greater's


def _is_recurring(at: Ints, signs: Floats, cycle: Cycle, n: int) -> Bools:
    """Which jumps come at about the same phase, and the same way, in many turns."""
    found, turns = np.zeros(len(at), bool), at // cycle.period
    least = max(3 if cycle.name == "other" else 2, MIN_RECURRING_SHARE * n / cycle.period)
    window = max(PHASE_TOLERANCE.get(cycle.name, OTHER_PHASE_TOLERANCE), 1.01 / cycle.period)
    for i in range(len(at)):
        apart = (cycle.phase[at] - cycle.phase[at[i]]) / cycle.period
        is_alike = (np.abs(apart - apart.round()) <= window) & (signs == signs[i])
        found[i] = len(np.unique(turns[is_alike])) >= least
    return found


def find(y: Floats, cycles: Sequence[Cycle]) -> Floats:
    """The size of the jump that led to each value, mostly 0. A shift's start is no surprise, and
    neither is a move across a gap."""
    sizes, whole, reach = np.zeros(len(y)), fill_gaps(y), 2 * MIN_DURATION - 1
    moves = np.diff(y, prepend=np.nan)
    if np.isfinite(moves).sum() < MIN_VALUES:
        return sizes
    moves -= np.nanmedian(moves)
    usual = np.nanquantile(np.abs(moves), USUAL_MOVE_QUANTILE)
    at = np.flatnonzero((np.abs(moves) > MIN_JUMP_RATIO * usual) & (usual > 1e-9 * np.ptp(whole)))
    at = at[(at >= MIN_DURATION) & (at <= len(y) - MIN_DURATION)]
    before, after = (
        np.median(whole[(at[:, None] + np.arange(reach) + shift).clip(0, len(y) - 1)], axis=1)
        for shift in (-reach, 0)
    )
    at = at[(after - before) / moves[at] > 0.6]
    recurring = [_is_recurring(at, np.sign(moves[at]), cycle, len(y)) for cycle in cycles]
    at = at[~np.any(recurring, axis=0)] if cycles else at
    sizes[at] = moves[at]
    return sizes


def is_switching(sizes: Floats) -> bool:
    """Whether jumps keep coming and being undone, as when lights or a pump go on and off. That is
    the series' ordinary life, which a forecast must learn from, not set aside."""
    ups, downs = sizes[sizes > 0], -sizes[sizes < 0]
    less, more = sorted((ups.sum(), downs.sum()))
    return bool(min(len(ups), len(downs)) >= MIN_SWITCHES and less > MIN_SWITCH_BALANCE * more)


def remove(y: Floats, sizes: Floats) -> Floats:
    """`y` with what came before each jump moved to the present level."""
    climbed = sizes[: len(y)].cumsum()
    return y + climbed[-1] - climbed
