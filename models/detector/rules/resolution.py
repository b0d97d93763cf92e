"""How far a coarse or interpolated series must move before the move means anything.

`filter.kept_points` explains kept points and legs. The rules use this for steps, slopes, noise and
frozen values alike.
"""

from typing import NamedTuple

import numpy as np

from models.detector import constants
from models.detector.filter import state
from models.detector.rules.evidence import Evidence


class UsualLeg(NamedTuple):
    """An ordinary move between a series' kept points."""

    size: float
    jump: float  # the largest move between two readings
    seconds: float


def usual_leg(evidence: Evidence) -> UsualLeg | None:
    """The series' ordinary leg, or None if the series is neither coarse nor interpolated.

    It is also None for a constant, which has no legs, and for an on-off signal, whose only
    possible move is its whole range.
    """
    points = evidence.kept_points
    # The latest leg is left out, because it may be the change that is being judged.
    count = min(points.leg_count, state.LEGS_KEPT) - 1
    if count < 1 or points.share_at_last_move < 0.5:
        return None
    legs = [points.legs[(points.leg_count - 2 - ago) % state.LEGS_KEPT] for ago in range(count)]
    rank = count // 4  # the upper quartile, so that one or two faults do not become ordinary
    size = sorted(leg.size for leg in legs)[-1 - rank]
    jump = sorted(leg.jump for leg in legs)[-1 - rank]
    seconds = sorted(leg.seconds for leg in legs)[-1 - rank]
    low, high = evidence.observed_range
    if high - low < constants.SIMILAR_SIZE_RATIO * jump:
        return None
    return UsualLeg(size, jump, seconds)


def smallest_move(evidence: Evidence) -> float:
    """The size from which no move is ordinary. It is 0 for a lively series."""
    leg = usual_leg(evidence)
    return constants.LEG_MARGIN * leg.size if leg else 0.0


def is_ordinary_move(size: float, rows: int, evidence: Evidence) -> bool:
    """Whether a move in the last `rows` is no larger, and no more sudden, than the usual legs."""
    leg = usual_leg(evidence)
    if leg is None or size >= constants.LEG_MARGIN * leg.size:
        return False
    jumps = np.abs(np.diff(evidence.entries(0, rows + 1)))
    # At a new extreme, such as a noiseless pump's highest speed yet, any larger jump counts.
    is_extreme = min(abs(evidence.value - edge) for edge in evidence.observed_range) < leg.jump / 4
    margin = constants.RECHECK_GROWTH if is_extreme else constants.LEG_MARGIN
    sudden_part = min(float(jumps.max(initial=0.0)), size)
    return sudden_part < max(margin * leg.jump, leg.size / constants.SIMILAR_SIZE_RATIO)


def is_ordinary_rest(seconds: float, evidence: Evidence) -> bool:
    """Whether the series may be flat for this long only because no new point was kept."""
    if (leg := usual_leg(evidence)) is None:
        return False
    usual_seconds = max(leg.seconds, evidence.peak_sizes(state.HOLD)[1])
    return seconds < constants.REST_MARGIN * usual_seconds
