"""The rules that make a change part of the latest open alert, so that it raises no second one."""

import math

from models.detector import constants
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Candidate, Evidence


def onset_tolerance(change: Candidate, evidence: Evidence, intervals: float) -> float:
    """`intervals` in microseconds, or more if the onset is only known to the nearest block."""
    return evidence.microseconds(max(intervals, constants.SAME_CHANGE_INTERVALS * change.block))


def _follows_closely(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """Whether the change began before, or just after, the end of the alert's move."""
    is_gradual = alert.kind == "slope" or change.kind == "slope" or change.block > 0
    intervals = constants.RAMP_INTERVALS if is_gradual else constants.SAME_CHANGE_INTERVALS
    tolerance = onset_tolerance(change, evidence, intervals)
    starts_far = change.block > 0 or (change.before - alert.normal) / (alert.peak or math.inf) > 0.5
    is_small = abs(change.move) < constants.RETURN_SHARE * abs(alert.peak)
    if alert.kind == "slope" and starts_far and (change.kind == "slope" or is_small):
        # The end of a long slope is imprecise.
        tolerance = max(tolerance, alert.active_until - alert.onset)
    return change.onset <= alert.active_until + tolerance


def extends(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """The same move has gone further, or has been found again at another time scale.

    A large, sudden step well after the alert is a separate event, such as a trip during a drift.
    """
    is_large = abs(change.move) > abs(alert.peak) / 2
    is_later = change.onset > alert.detected + evidence.microseconds(constants.RAMP_INTERVALS)
    is_separate = change.kind == "step" and not change.block and is_large and is_later
    return (
        change.direction == alert.direction
        and _follows_closely(change, alert, evidence)
        and not is_separate
    )


def deepens(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """A series that moves in bursts has gone somewhat further, soon after the alert."""
    tolerance = onset_tolerance(change, evidence, constants.EPISODE_ROWS)
    return (
        change.accepted <= alert.detected + tolerance
        and change.direction == alert.direction
        and abs(change.move) < constants.SIMILAR_SIZE_RATIO * abs(alert.peak)
        and not change.has_white_noise
    )


def levels_off(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """A ramp has stopped, and the series stays near the level that it reached."""
    remaining = (change.level - alert.normal_at(evidence.now)) / (alert.peak or math.inf)
    return (
        alert.kind == "slope"
        and change.direction != alert.direction
        and remaining > 1 - constants.RETURN_SHARE
        and _follows_closely(change, alert, evidence)
    )


def is_continuation(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    return any(rule(change, alert, evidence) for rule in (extends, deepens, levels_off))
