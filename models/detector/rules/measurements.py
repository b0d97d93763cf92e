"""Measures an alert on the series' own readings, for its sentence.

The filter's estimates are relative to a trend or a cycle, so they can be numbers that the series
never showed. Here they are checked against the latest readings and block means of the history.
Nothing in this module decides whether an alert is raised.
"""

import math
from typing import Final, NamedTuple

import numpy as np

from models.arrays import Floats
from models.detector import constants
from models.detector.filter.history.measures import BLOCKS
from models.detector.findings import Measured
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Evidence

_LEVELS: Final = ("from_level", "to_level", "expected", "low", "high")


class _Past(NamedTuple):
    """Readings or block means on both sides of an onset, oldest first."""

    before: Floats  # empty if the history no longer reaches the onset
    since: Floats
    block: int  # rows in each entry


def _split_at(onset: int, evidence: Evidence) -> _Past:
    """The finest time scale that reaches back to `onset`."""
    if evidence.is_classic or evidence.is_off_scale:  # the history has none of these readings
        return _Past(np.empty(0), np.array([evidence.value]), 1)
    rows, readings = max(evidence.rows_since(onset), 1), evidence.entries(0)
    if rows < len(readings):
        return _Past(readings[:-rows], readings[-rows:], 1)
    if rows < evidence.history.filled[0]:  # rows cannot be counted across a gap
        for scale, block in enumerate(BLOCKS.tolist()[1:], 1):
            means = evidence.entries(scale)
            count = math.ceil((rows - evidence.history.count[scale]) / block)
            if 0 < count < len(means):
                return _Past(means[:-count], np.append(means[-count:], readings), block)
    return _Past(np.empty(0), np.append(readings, evidence.value), 1)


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
    earlier = past.before[-max(constants.MEDIUM_WINDOW // past.block, 2) :]
    soon = past.since[: max(int(constants.RAMP_INTERVALS) // past.block, constants.SHORT_WINDOW)]
    error = max(abs(before - _within(before, earlier)), abs(after - _within(after, soon)))
    start = float(np.median(earlier)) if len(earlier) else before
    has_moved = before != after and (float(past.since.mean()) - start) / (after - before) > 0.5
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


def _move(alert: TrackedAlert, before: float, past: _Past, evidence: Evidence) -> Measured:
    """From which level to which level the series has gone since the onset."""
    rows = max(evidence.rows_since(alert.onset) // constants.BLOCK_FACTOR, constants.SHORT_WINDOW)
    earlier = past.before[-max(rows // past.block, 1) :]
    start = _within(before, earlier)
    level = evidence.value if evidence.is_classic else evidence.level + evidence.season
    end = _within(level, past.since[-min(rows, constants.LONG_WINDOW) :])
    if evidence.has_cycle and not _is_similar(end - start, alert.after - alert.before):
        # The cycle explains the difference between the two levels, so they would mislead.
        return {"to_level": end, "expected": end - (alert.after - alert.before)}
    seconds = (evidence.now - alert.onset) * 1e-6 + evidence.reading_interval
    measured = Measured(from_level=start, to_level=end, rise=end - start, seconds=seconds)
    if rate := _earlier_rate(alert, past, evidence):
        measured["earlier_rate"] = rate
    return measured


def _extremes(readings: Floats) -> Measured:
    return {"low": float(readings.min()), "high": float(readings.max())}


def measure(
    alert: TrackedAlert, before: float, after: float, evidence: Evidence
) -> Measured | None:
    """What the readings show, or None if the levels `before` and `after` already say it."""
    past = _split_at(alert.onset, evidence)
    if alert.kind == "slope" or (alert.kind == "step" and not _shows_step(before, after, past)):
        measured = _move(alert, before, past, evidence)
    elif alert.kind == "noise":
        measured = _extremes(np.append(past.since, evidence.entries(0, constants.MEDIUM_WINDOW)))
    elif alert.kind == "frozen" and evidence.history.hold_began > alert.onset:
        measured = _extremes(past.since)
    else:
        return None
    if (circle := evidence.settings.wraps) and not evidence.settings.counter:
        for name in _LEVELS:
            if name in measured:
                measured[name] %= circle
    return measured if np.isfinite(np.array([*measured.values()])).all() else None
