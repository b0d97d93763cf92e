"""Measures how long a series has been above its floor: the lowest level that it keeps returning to.

A water meter reads 0 whenever nobody draws water. The draws are too irregular for `turns`, and a
leak is small beside them, but with a leak the meter never reads 0 again.
"""

from models.arrays import Record
from models.detector import constants
from models.detector.filter.history import durations, peaks
from models.detector.filter.state import ABOVE_FLOOR, SCALES
from models.jit.compiler import inline_kernel


@inline_kernel
def tolerance(history: Record) -> float:
    """How far above the floor a reading still counts as on it."""
    least, most = constants.FLOOR_TOLERANCE
    spread, noise = history.spread[SCALES - 1], constants.SPREAD_CLIP * history.floor.deviation
    return float(min(max(noise, least * spread), most * spread))


@inline_kernel
def observe(history: Record, time: int, dt: float, x: float) -> None:
    """Process a reading `x`, in the filter's units, after `measures.observe`."""
    floor, above, near = history.floor, history.peaks[ABOVE_FLOOR], tolerance(history)
    is_abandoned = above.size > max(
        constants.NEW_NORMAL_DAYS * constants.DAY_SECONDS,
        constants.NEW_NORMAL_ROWS * history.reading_interval,
    )
    widest = constants.FLOOR_TOLERANCE[1] * history.spread[SCALES - 1]
    has_lower_floor = history.level < floor.level - widest
    if history.rows == 1 or ((is_abandoned or has_lower_floor) and above.trigger_below == 0.0):
        peaks.clear(above)
        floor.level, floor.deviation, floor.visited = history.level, 0.0, time
        floor.visits = floor.returns = 0
    elif x <= floor.level + near:
        error = max(x - floor.level, -2.0 * near)
        floor.level += constants.SLOW_GAIN * error
        floor.deviation += constants.SLOW_GAIN * (abs(error) - floor.deviation)
        floor.visited, floor.visits = time, floor.visits + 1
        if above.size > 0.0:
            floor.returns += 1
            durations.end(history, ABOVE_FLOOR)
    else:
        floor.lowest = min(floor.lowest, x) if above.size > above.sizes[1] else x
        durations.lengthen(history, ABOVE_FLOOR, durations.without_gap(history, dt))
