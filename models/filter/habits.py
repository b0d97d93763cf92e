"""The levels that a series is in the habit of holding.

A pump that switches between idle and full all day changes all day, and none of that is news.
Each accepted change counts a visit to the level that was left; visits fade slowly.
"""

import numpy as np

from models.arrays import Record
from models.filter.state import HABITS
from models.jit import kernel

FADE_EVERY = 32
FADE = 1.0 - FADE_EVERY / 3000.0  # so visits last about 3,000 observations
FAMILIAR = 1.9  # visits that make a level ordinary
RESTLESS = 7.0  # recent changes that make a series one that changes as a habit
NEAR = 0.25  # two levels are one if they are within this share of the jump between levels
# That shrinks, as far as NEAREST, to SLOPS times the share by which visits miss their level.
NEAREST, SLOPS = 0.1, 8.0


@kernel
def fade(f: Record) -> None:
    f.restless *= FADE
    for i in range(HABITS):
        f.visits[i] *= FADE


@kernel
def give_way(f: Record) -> None:
    f.restless *= 0.25


@kernel
def is_restless(f: Record) -> bool:
    return bool(f.restless >= RESTLESS)


@kernel
def tolerance(jump: float, deviation: float) -> float:
    return max(NEAR * abs(jump), min(1.5 * deviation, 0.5 * abs(jump)))


@kernel
def close_tolerance(f: Record, jump: float, deviation: float) -> float:
    """For a level that has been held long enough to measure: a precise habit allows less."""
    share = max(SLOPS * f.slop, NEAREST)
    return min(tolerance(jump, deviation), max(share * abs(jump), 4.0 * deviation))


@kernel
def visit(f: Record, level: float, within: float) -> None:
    nearest, gap = 0, np.inf
    for i in range(HABITS):
        if f.visits[i] > 0.0 and abs(f.held[i] - level) < gap:
            nearest, gap = i, abs(f.held[i] - level)
    if gap < np.inf and within > 0.0:
        f.slop += 0.15 * (NEAR * min(gap / within, 1.0) - f.slop)
    if gap <= 0.5 * within:
        f.visits[nearest] += 1.0
        f.held[nearest] += (level - f.held[nearest]) / f.visits[nearest]
    else:
        rarest = np.argmin(f.visits)
        f.held[rarest], f.visits[rarest] = level, 1.0


@kernel
def is_familiar(f: Record, level: float, within: float) -> bool:
    visits = 0.0
    for i in range(HABITS):
        if abs(f.held[i] - level) <= within:
            visits += f.visits[i]
    return bool(visits >= FAMILIAR)


@kernel
def is_in_range(f: Record, level: float, within: float) -> bool:
    """Whether a ramp that has come to `level` is still between levels held before."""
    below = above = 0.0
    for i in range(HABITS):
        below += f.visits[i] * (f.held[i] <= level + within)
        above += f.visits[i] * (f.held[i] >= level - within)
    return bool(min(below, above) >= FAMILIAR)
