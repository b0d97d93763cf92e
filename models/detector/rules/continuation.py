"""Whether a change is only the latest alert going on. Any of these rules makes it so."""

import math

from models.detector import constants as K
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Candidate, Evidence


def onset_tolerance(change: Candidate, evidence: Evidence, intervals: float) -> float:
    """This many intervals, or more if the change's onset is known only to a block."""
    return evidence.microseconds(max(intervals, K.SAME_CHANGE_INTERVALS * change.block))


def _is_under_way(entry: TrackedAlert, c: Candidate, e: Evidence) -> bool:
    """Whether the alert's move had hardly ended when this began. A long slope's end is vague."""
    is_gradual = entry.kind == "slope" or c.kind == "slope" or c.block > 0
    allowed = onset_tolerance(c, e, K.RAMP_INTERVALS if is_gradual else K.SAME_CHANGE_INTERVALS)
    is_onward = c.block > 0 or (c.before - entry.normal) / (entry.peak or math.inf) > 0.5
    is_gentle = c.kind == "slope" or abs(c.move) < K.RETURN_SHARE * abs(entry.peak)
    if entry.kind == "slope" and is_onward and is_gentle:
        allowed = max(allowed, entry.active_until - entry.onset)
    return c.onset <= entry.active_until + allowed


def extends(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """It is the same move, carried further or seen at another time scale."""
    is_sudden = (
        change.kind == "step" and not change.block and abs(change.move) > abs(alert.peak) / 2
    )
    is_its_own = is_sudden and change.onset > alert.detected + evidence.microseconds(
        K.RAMP_INTERVALS
    )
    return (
        change.direction == alert.direction
        and _is_under_way(alert, change, evidence)
        and not is_its_own
    )


def deepens(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """A series that moves in fits has gone some way further."""
    is_soon = change.accepted <= alert.detected + onset_tolerance(change, evidence, K.EPISODE_ROWS)
    is_further = change.direction == alert.direction and abs(
        change.move
    ) < K.SIMILAR_SIZE_RATIO * abs(alert.peak)
    return is_soon and is_further and not change.has_white_noise


def settles(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """It is a small correction, just after a much larger move."""
    is_soon = change.onset <= alert.active_until + onset_tolerance(
        change, evidence, K.RAMP_INTERVALS
    )
    return is_soon and abs(change.move) < K.NEGLIGIBLE_SHARE * abs(alert.peak)


def levels_off(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """A ramp has ended, and left the series where it had come to."""
    left = (change.level - alert.normal_at(evidence.now)) / (alert.peak or math.inf)
    is_against = alert.kind == "slope" and change.direction != alert.direction
    return is_against and left > 1 - K.RETURN_SHARE and _is_under_way(alert, change, evidence)


def is_continuation(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    return any(rule(change, alert, evidence) for rule in (extends, deepens, settles, levels_off))
