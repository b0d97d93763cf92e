"""Measures an alert on the series' own readings, for its sentence.

The filter's estimates are relative to a trend or a cycle, so they can be numbers that the series
never showed. Here they are checked against the latest readings and block means of the history.
Nothing in this module decides whether an alert is raised.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.detector import constants
from models.detector.filter.history.measures import BLOCKS
from models.detector.findings import LEVEL_KINDS, Measured
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Evidence


class _Past(NamedTuple):
    """Readings or block means on both sides of an onset, oldest first."""

    before: Floats  # empty if the history no longer reaches the onset
    since: Floats
    block: int  # rows in each entry
    follows_gap: bool = False  # the change began with the first reading after a gap


def _has_history(evidence: Evidence) -> bool:
    return not (evidence.is_classic or evidence.is_off_scale)


def _split_at(onset: int, evidence: Evidence) -> _Past:
    """The finest time scale that reaches back to `onset`."""
    if not _has_history(evidence):
        return _Past(np.empty(0), np.array([evidence.value]), 1)
    rows, readings = max(evidence.rows_since(onset), 1), evidence.entries(0)
    # A gap empties the history's readings, and makes the count of rows a little uncertain.
    filled, doubt = evidence.history.filled[0], 1 + constants.NEGLIGIBLE_SHARE * rows
    if filled < evidence.rows and abs(filled - rows) <= doubt:
        return _Past(np.empty(0), readings, 1, follows_gap=True)
    if rows < len(readings):
        return _Past(readings[:-rows], readings[-rows:], 1)
    if rows < filled:  # rows cannot be counted across a gap
        for scale, block in enumerate(BLOCKS.tolist()[1:], 1):
            means = evidence.entries(scale)
            count = math.ceil((rows - evidence.history.count[scale]) / block)
            if 0 < count < len(means):
                return _Past(means[:-count], np.append(means[-count:], readings), block)
    return _Past(np.empty(0), np.append(readings, evidence.value), 1)


def readings_before(onset: int, evidence: Evidence) -> Floats:
    """The readings just before `onset`. Empty if the history no longer has them."""
    past = _split_at(onset, evidence)
    return past.before if past.block == 1 else np.empty(0)


def _within(estimate: float, readings: Floats) -> float:
    """The level nearest to `estimate` that is among the readings, if there are any."""
    if not len(readings):
        return estimate
    return min(max(estimate, float(readings.min())), float(readings.max()))


def _is_similar(size: float, other: float) -> bool:
    """Whether two sizes have the same sign, and neither is twice the other."""
    return bool(other) and 0.5 < size / other < 2


def _shows_step(before: float, after: float, past: _Past) -> bool:
    """Whether the readings were at `before` just before the onset, and soon at `after`."""
    if not (len(past.before) or past.follows_gap):
        return False
    earlier = past.before[-max(constants.MEDIUM_WINDOW // past.block, 2) :]
    soon = past.since[: max(int(constants.RAMP_INTERVALS) // past.block, constants.SHORT_WINDOW)]
    error = max(abs(before - _within(before, earlier)), abs(after - _within(after, soon)))
    start = float(np.median(earlier)) if len(earlier) else before
    # The step may have lasted only for a while, as when a tank is emptied and fills again.
    means = float(past.since[: constants.SHORT_WINDOW].mean()), float(past.since.mean())
    has_moved = before != after and max((mean - start) / (after - before) for mean in means) > 0.5
    return has_moved and error <= constants.NEGLIGIBLE_SHARE * abs(after - before)


def _earlier_rate(alert: TrackedAlert, past: _Past, evidence: Evidence) -> float | None:
    """The rise per second before the onset, if it matters and the readings confirm the filter."""
    seconds = (evidence.now - alert.onset) * 1e-6
    if abs(alert.before_slope) * seconds < constants.RETURN_SHARE * abs(alert.after - alert.before):
        return None
    count = max(evidence.rows_since(alert.onset) // past.block, constants.MEDIUM_WINDOW)
    if (half := len(earlier := past.before[-count:]) // 2) < constants.SHORT_WINDOW:
        return None
    rise = float(earlier[-half:].mean() - earlier[:half].mean())
    rate = rise / ((len(earlier) - half) * past.block * evidence.reading_interval)
    return rate if _is_similar(rate, alert.before_slope) else None


def _is_forecast(alert: TrackedAlert, past: _Past, evidence: Evidence) -> bool:
    """Whether a gap leaves no reading to confirm a level that came from a trend or a cycle."""
    is_unconfirmed = _has_history(evidence) and not len(past.before)
    return is_unconfirmed and (alert.before_slope != 0 or evidence.has_cycle)


def _move(alert: TrackedAlert, before: float, past: _Past, evidence: Evidence) -> Measured:
    """From which level to which level the series has gone since the onset."""
    rows = max(evidence.rows_since(alert.onset) // constants.BLOCK_FACTOR, constants.SHORT_WINDOW)
    start = _within(before, past.before[-max(rows // past.block, 1) :])
    level = evidence.value if evidence.is_classic else evidence.level + evidence.season
    end = _within(level, past.since[-min(rows, constants.LONG_WINDOW) :])
    if alert.kind == "slope" and past.block == 1 and len(past.since) > 2 * constants.LONG_WINDOW:
        # A brief peak, such as a freezer's defrost, is not where a long drift has got to.
        typical = float(np.median(past.since[-constants.LONG_WINDOW :]))
        has_drifted = abs(typical - start) > constants.SIGNIFICANT_ERRORS * evidence.scatter
        if has_drifted and (end - typical) / (typical - start) > 1:
            end = typical
    seconds = (evidence.now - alert.onset) * 1e-6 + evidence.reading_interval
    move, (lowest, highest) = alert.after - alert.before, evidence.observed_range
    # If the cycle explains most of the difference between the two levels, they would mislead.
    is_off_cycle = evidence.has_cycle and not _is_similar(end - start, move)
    if _is_forecast(alert, past, evidence) or (is_off_cycle and lowest <= end - move <= highest):
        end = _wrap(end, evidence)
        return Measured(to_level=end, expected=end - move, seconds=seconds)
    measured = Measured(
        from_level=_wrap(start, evidence),
        to_level=_wrap(end, evidence),
        rise=end - start,
        seconds=seconds,
    )
    if rate := _earlier_rate(alert, past, evidence):
        measured["earlier_rate"] = rate
    return measured


def _wrap(level: float, evidence: Evidence) -> float:
    circle = evidence.settings.wraps
    return level % circle if circle and not evidence.settings.counter else level


def _extremes(readings: Floats, evidence: Evidence) -> Measured:
    low, high = float(readings.min()), float(readings.max())
    return Measured(low=_wrap(low, evidence), high=_wrap(high, evidence))


def measure(
    alert: TrackedAlert, before: float, after: float, evidence: Evidence
) -> Measured | None:
    """What the readings show, or None if the levels `before` and `after` already say it."""
    past = _split_at(alert.onset, evidence)
    if alert.kind == "step":
        is_shown = _shows_step(before, after, past) and not _is_forecast(alert, past, evidence)
        if is_shown or alert.is_reading or not _has_history(evidence):
            return None
    if alert.kind in LEVEL_KINDS:
        measured = _move(alert, before, past, evidence)
        is_over = abs(measured.get("rise", math.inf)) < constants.RETURN_SHARE * abs(after - before)
        if alert.kind == "step" and past.block > 1 and is_over:
            return None  # block means cannot show a step that was brief
    elif alert.kind == "noise":
        latest = evidence.entries(0, constants.MEDIUM_WINDOW)
        measured = _extremes(np.append(past.since, latest), evidence)
    elif alert.kind == "frozen" and evidence.history.hold_began > alert.onset:
        measured = _extremes(past.since, evidence)
    else:
        return None
    return measured if np.isfinite(np.array([*measured.values()])).all() else None
