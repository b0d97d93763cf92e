"""Finds the few readings that carry information in a coarse or interpolated series.

A historian keeps few points, and its export draws straight lines between them. A coarse sensor
rests at one value, and then at the next. In both, most readings lie on the line through the two
before, so the filter sees almost no noise, and every corner looks like a certain change.

The end of a straight stretch is a kept point. A leg is the move from one kept point to a later one,
for as long as the direction stays the same. The latest legs show how far such a series ordinarily
moves. `rules.resolution` compares changes with them.

`points` is a `state.KEPT_POINTS` record, in the series' own units.
"""

from models.arrays import Record
from models.detector import constants
from models.detector.filter.state import LEGS_KEPT
from models.jit.compiler import inline_kernel, kernel


@inline_kernel
def _keep_last_value(points: Record, rounding_error: float) -> None:
    """Make the last value a kept point, which lengthens the latest leg or begins a new one."""
    move = points.last_value - points.last_kept if points.has_kept else 0.0
    if abs(move) > rounding_error:
        if points.leg_count == 0 or (move > 0.0) != points.is_rising:
            points.leg_count += 1
            points.is_rising = move > 0.0
            new = points.legs[(points.leg_count - 1) % LEGS_KEPT]
            new.size = new.jump = new.seconds = 0.0
        leg = points.legs[(points.leg_count - 1) % LEGS_KEPT]
        leg.size += abs(move)
        leg.jump = max(leg.jump, min(points.jump, abs(move)))
        leg.seconds += points.seconds
    points.last_kept, points.has_kept = points.last_value, True
    points.jump = points.seconds = 0.0


@kernel
def observe(
    points: Record, value: float, dt: float, resolution: float, rounding_error: float, seen: int
) -> None:
    """Process the `seen`th value of the series, `dt` seconds after the last."""
    if seen == 1:
        points.last_value = value
        points.slope = points.jump = points.seconds = points.straight_share = 0.0
        points.straight_rows = points.leg_count = 0
        points.has_kept = False
        return
    move, expected = value - points.last_value, points.slope * dt
    has_moved = abs(move) > rounding_error
    if not has_moved:
        is_straight = expected == 0.0
    else:  # an export rounds its values, so the moves along one line differ a little
        tolerance = constants.MIN_RESOLUTION_STEPS * max(resolution, rounding_error)
        is_straight = move * expected > 0.0 and abs(move - expected) < tolerance
    if not is_straight and points.straight_rows >= constants.SHORT_WINDOW:
        _keep_last_value(points, rounding_error)
    points.straight_rows = min(points.straight_rows + 1, 2**30) if is_straight else 0
    gain = 1.0 / min(seen - 1, constants.NOISE_MEMORY)
    points.straight_share += gain * ((is_straight or not has_moved) - points.straight_share)
    if has_moved:
        points.share_at_last_move = points.straight_share
    points.last_value, points.slope = value, move / dt if has_moved else 0.0
    points.jump = max(points.jump, abs(move))
    points.seconds += dt
