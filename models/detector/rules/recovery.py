"""When a series is back at what was normal before its trouble began."""

import math

import numpy as np

from models.detector import constants as K
from models.detector.filter import state
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.continuation import onset_tolerance
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.rule_context import RuleContext


def _near(entry: TrackedAlert, e: Evidence) -> float:
    """How close to normal is back: within the noise, and never far beside the peak."""
    blur = max(
        K.SIGNIFICANT_ERRORS * e.head.band,
        entry.spread_before,
        K.NEGLIGIBLE_SHARE * abs(entry.peak),
    )
    return min(K.RETURN_SHARE * abs(entry.peak), blur)


def heads_back(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> bool:
    """Whether a change leads from this alert's level towards its normal."""
    if alert.ended is not None and change.onset > alert.ended + onset_tolerance(
        change, evidence, K.SAME_CHANGE_INTERVALS
    ):
        return False
    if evidence.now - alert.active_until > max(
        evidence.microseconds(K.NEW_NORMAL_ROWS), 1e6 * K.NEW_NORMAL_DAYS * K.DAY_SECONDS
    ):
        return False
    return change.direction * alert.peak < 0 and change.accepted > alert.detected


def overshoot(change: Candidate, alert: TrackedAlert, evidence: Evidence) -> float:
    """By how much the level is surely past the alert's normal; below 0 if surely short of it."""
    past = change.direction * (change.level - alert.normal_at(evidence.now))
    doubt = max(
        _near(alert, evidence),
        change.noise * (K.MIN_CHANGE_SPREADS + K.SIGNIFICANT_ERRORS / math.sqrt(change.rows)),
    )
    return math.copysign(max(abs(past) - doubt, 0.0), past)


def _is_opposed(entry: TrackedAlert, s: RuleContext) -> bool:
    """Whether another alert says that the series has gone the other way."""
    return any(x.direction * entry.peak < 0 for x in s.alert_state.level_alerts if x is not entry)


def _has_stayed_back(entry: TrackedAlert, e: Evidence) -> bool:
    """A noisy or swinging series may touch its old level, and still be off it on the whole."""
    since = e.entries(0, e.rows_since(entry.onset))
    rough = np.abs(np.diff(since)).mean() if len(since) > K.SHORT_WINDOW else 0.0
    rows = min(K.SIGNIFICANT_ERRORS * rough / abs(entry.peak), state.RING_SIZE) ** 2
    if (
        entry.spread_before > K.RETURN_SHARE * abs(entry.peak)
        and e.scatter < K.MIN_CHANGE_SPREADS * entry.spread_before
    ):
        rows = max(rows, len(since) / K.SIGNIFICANT_ERRORS)
    if rows < 1:
        return True
    away = since[-int(rows) :].mean() - e.season - entry.normal_at(e.now)
    return bool(away / entry.peak < 0.5)


def _is_back(entry: TrackedAlert, away: float, s: RuleContext, new: Candidate | None) -> bool:
    e = s.evidence
    if e.is_classic:  # at its old level, unless its old slope would have brought it there anyway
        off_course = away - entry.before_slope * (e.now - entry.onset) * 1e-6
        return abs(away) < _near(entry, e) and off_course / entry.peak <= 1 - K.RETURN_SHARE
    if abs(away) > _near(entry, e):
        # Going past normal is a return only once it has been found to be no fault of its own.
        is_unjudged = new or (s.has_undecided_change and e.latest_change().rows < K.NEW_LEVEL_ROWS)
        if away / entry.peak > 0 or is_unjudged or _is_opposed(entry, s):
            return False
    return _has_stayed_back(entry, e)


def check_returns(context: RuleContext, new: Candidate | None) -> None:
    """Follow each alert's departure, and end those that the level has undone."""
    e = context.evidence
    for entry in context.alert_state.level_alerts:
        away = e.level - entry.normal_at(e.now)
        if not entry.peak:  # the filter has yet to follow what a coarse scale saw
            is_there = away * entry.direction > abs(entry.after - entry.before) / 2
            entry.peak = away if is_there else 0.0
        elif away / entry.peak > 1:
            if not (new and new.kind == "step"):
                pause = max(entry.active_until - entry.onset, e.microseconds(K.RAMP_INTERVALS))
                is_climbing = entry.kind == "slope" and e.now <= entry.active_until + pause
                entry.peak, entry.active_until = away, e.now if is_climbing else entry.active_until
        elif entry.detected < e.now and _is_back(entry, away, context, new):
            for later in reversed(context.alert_state.level_alerts):
                if later.detected >= entry.detected:
                    context.end(later, "returned")
            context.alert_state.last_returned = entry
            return


def set_watch_range(context: RuleContext) -> None:
    """Be woken when the level nears an alert's normal, or passes its peak."""
    e, levels = context.evidence, context.alert_state.level_alerts
    if not levels:
        e.head.tripwire.is_set = False
        return
    low, high = -math.inf, math.inf
    for entry in levels:
        normal, near = entry.normal_at(e.now), _near(entry, e)
        far = entry.peak * K.RECHECK_GROWTH or (entry.after - entry.before) / 2
        is_close = abs(e.level - normal) <= near
        is_past = (e.level - normal) * entry.peak < 0 and not _is_opposed(entry, context)
        is_beyond = (e.level - normal) / (far or math.inf) > 1
        if is_beyond or (entry.peak and (is_close or is_past)):
            low, high = math.inf, -math.inf  # at every row, until that is settled
        for edge in (normal - near, normal + near, normal + far) if near else (normal + far,):
            low, high = (max(low, edge), high) if edge < e.level else (low, min(high, edge))
    e.head.tripwire = (e.now, low, high, levels[0].trend, True)
