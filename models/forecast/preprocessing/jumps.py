"""Finds jumps: large level shifts that the history cannot predict, such as the refill of a tank.

A "move" is the difference between two successive values.

>>> y = np.arange(200.0) % 120 + np.random.default_rng(0).normal(0, 0.1, 200)
>>> np.flatnonzero(find(y, [])).tolist()
[120]
"""

from collections.abc import Sequence

import numpy as np

from models.arrays import Bools, Floats, Ints
from models.forecast.preprocessing.seasonal_profiles import Cycle
from models.forecast.preprocessing.transforms import fill_gaps

USUAL_MOVE_QUANTILE = 0.97  # moves up to this quantile are ordinary
MIN_JUMP_RATIO = 5.0  # a jump is this many times that quantile: 11 sigmas of a Gaussian move
MIN_DURATION = 3  # values at the new level, as in the change detector; fewer are a spike
MIN_VALUES = 40

# A jump that recurs at the same phase is part of a cycle. The tolerances are shares of the cycle,
# and allow a work shift to start an hour early or late.
PHASE_TOLERANCE = {"day": 0.06, "week": 0.06 / 7}
OTHER_PHASE_TOLERANCE = 0.015
MIN_RECURRING_SHARE = 0.4  # of the cycles must have it; allows for weekends and holidays

MIN_SWITCHES = 4  # jumps in each direction, for a series to count as switching on and off
MIN_SWITCH_BALANCE = 0.3  # the smaller of the two directions' sums, divided by the larger


def _is_recurring(positions: Ints, signs: Floats, cycle: Cycle, n: int) -> Bools:
    """Which jumps recur in many cycles, at about the same phase and in the same direction."""
    recurs, cycle_numbers = np.zeros(len(positions), bool), positions // cycle.period
    min_count = max(3 if cycle.name == "other" else 2, MIN_RECURRING_SHARE * n / cycle.period)
    window = max(PHASE_TOLERANCE.get(cycle.name, OTHER_PHASE_TOLERANCE), 1.01 / cycle.period)
    for i in range(len(positions)):
        phase_difference = (cycle.phase[positions] - cycle.phase[positions[i]]) / cycle.period
        is_similar = (np.abs(phase_difference - phase_difference.round()) <= window) & (
            signs == signs[i]
        )
        recurs[i] = len(np.unique(cycle_numbers[is_similar])) >= min_count
    return recurs


def find(y: Floats, cycles: Sequence[Cycle]) -> Floats:
    """The size of the jump into each value, or 0. Moves that recur with one of `cycles`, such as
    the start of a work shift, are not jumps. Nor are moves across a gap."""
    sizes, filled, width = np.zeros(len(y)), fill_gaps(y), 2 * MIN_DURATION - 1
    moves = np.diff(y, prepend=np.nan)
    if np.isfinite(moves).sum() < MIN_VALUES:
        return sizes
    moves -= np.nanmedian(moves)
    usual_move = np.nanquantile(np.abs(moves), USUAL_MOVE_QUANTILE)
    positions = np.flatnonzero(
        (np.abs(moves) > MIN_JUMP_RATIO * usual_move) & (usual_move > 1e-9 * np.ptp(filled))
    )
    positions = positions[(positions >= MIN_DURATION) & (positions <= len(y) - MIN_DURATION)]
    before, after = (
        np.median(
            filled[(positions[:, None] + np.arange(width) + shift).clip(0, len(y) - 1)], axis=1
        )
        for shift in (-width, 0)
    )
    positions = positions[(after - before) / moves[positions] > 0.6]
    recurring = [
        _is_recurring(positions, np.sign(moves[positions]), cycle, len(y)) for cycle in cycles
    ]
    positions = positions[~np.any(recurring, axis=0)] if cycles else positions
    sizes[positions] = moves[positions]
    return sizes


def is_switching(sizes: Floats) -> bool:
    """Whether jumps are repeatedly reversed, as when a pump goes on and off. Such jumps are the
    series' normal behaviour, so a forecast must learn from them instead of removing them."""
    ups, downs = sizes[sizes > 0], -sizes[sizes < 0]
    smaller, larger = sorted((ups.sum(), downs.sum()))
    return bool(min(len(ups), len(downs)) >= MIN_SWITCHES and smaller > MIN_SWITCH_BALANCE * larger)


def remove(y: Floats, sizes: Floats) -> Floats:
    """Shift the values before each jump, so that the whole series is at its current level."""
    offsets = sizes[: len(y)].cumsum()
    return y + offsets[-1] - offsets
