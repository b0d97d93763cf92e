"""Steps and slopes: is a change an open alert going on, the way back from one, news, or nothing?"""

import math

from models.detector import constants as K
from models.detector.filter.state import RING_SIZE
from models.detector.findings import SuppressedChange
from models.detector.rules import continuation, exceedances, recovery, reporting, suppression_rules
from models.detector.rules.alert_state import PendingChange, TrackedAlert
from models.detector.rules.evidence import Candidate
from models.detector.rules.exceedances import Exceedance
from models.detector.rules.rule_context import RuleContext

_ORDINARY = {rule.__name__ for rule in suppression_rules.ORDINARY}
_RIPENING = {
    rule.__name__ for rule in (suppression_rules.could_be_chance, suppression_rules.within_record)
}


def make_pending(context: RuleContext, change: Candidate) -> bool:
    """Put a change in hand, unless it is already; return whether it is new."""
    ledger, e = context.alert_state, context.evidence
    if ledger.pending_change and ledger.pending_change.accepted == change.accepted:
        return False
    if ledger.pending_change and ledger.pending_change.reason in _ORDINARY:
        ledger.suppressed_rows = [*ledger.suppressed_rows, e.rows][-K.FREQUENT_CHANGE_COUNT :]
    ledger.pending_change = PendingChange(change.accepted, e.spread_before(change))
    # A restless series makes small changes all day, and only its record can make them news.
    e.history.least_change = K.MIN_CHANGE_SPREADS if ledger.changes_often(e) else 0.0
    return True


def handle_held_outlier(context: RuleContext) -> None:
    c = context.evidence.pop_held_outlier()
    if c.probability >= context.evidence.settings.threshold:
        context.evidence.remember_change(c)
        hand = PendingChange(c.accepted, context.evidence.spread())
        _consider(context, c, hand, c.accepted)


def handle_change(context: RuleContext, change: Candidate) -> None:
    """The filter has accepted the change in hand, or has refined it."""
    make_pending(context, change)
    hand, e, returned = (
        context.alert_state.pending_change,
        context.evidence,
        context.alert_state.last_returned,
    )
    assert hand
    if not e.is_classic:
        e.remember_change(change)
    is_settled = (
        change.kind == "step" or change.rows >= K.NEW_LEVEL_ROWS
    )  # a young slope overshoots
    is_way_back = is_settled and hand.alert and hand.alert.undoes
    if is_way_back and returned and recovery.overshoot(change, returned, e) > 0:
        hand.alert = None  # what passed for the way back has gone on beyond it
    if hand.alert and _has_levelled_off(context, hand.alert):
        hand.alert, hand.is_closed = None, True
    if hand.alert:
        (_merge if hand.is_merged else _refine)(context, hand.alert, change)
    elif not hand.is_closed:
        _consider(context, change, hand, e.now)

    size = abs(change.move) * K.RECHECK_GROWTH
    if hand.alert:
        e.recheck_when(size, min(change.rows, K.NEW_LEVEL_ROWS))
    elif hand.reason in _RIPENING and (change.has_white_noise or change.rows < K.NEW_LEVEL_ROWS):
        e.recheck_when(size, change.rows // K.NEW_LEVEL_ROWS + 1)
    elif hand.reason == suppression_rules.under_min_change.__name__:
        e.recheck_when(e.settings.min_change)
    elif hand.reason == suppression_rules.within_wander.__name__:
        e.recheck_when(max(abs(change.move), suppression_rules.min_reportable_move(change, e)))
    elif hand.reason == suppression_rules.ON_ITS_WAY_BACK:
        e.recheck_when(size, max(K.NEW_LEVEL_ROWS - change.rows, K.NEW_LEVEL_ROWS // 2))
    elif change.rows < K.NEW_LEVEL_ROWS and (
        change.has_white_noise or abs(change.move) > 2 * K.SIGNIFICANT_ERRORS * change.new_noise
    ):
        # It may turn out to be a new level.
        e.recheck_when(size * K.SIMILAR_SIZE_RATIO, K.NEW_LEVEL_ROWS - change.rows)
    else:
        e.recheck_when(
            math.inf if context.alert_state.changes_often(e) else size * K.SIMILAR_SIZE_RATIO
        )


def handle_exceedance(context: RuleContext, exceedance: Exceedance) -> None:
    """The record is broken. That is an alert only if a posterior says that something changed."""
    e = context.evidence
    own = e.latest_change() if e.is_refining else None
    if own and exceedance.direction * own.move >= 0.5 * exceedance.size:
        make_pending(context, own)
        assert context.alert_state.pending_change
        context.alert_state.pending_change.exceedance = exceedance
        handle_change(context, own)
        if context.alert_state.pending_change.alert:
            return
    if c := exceedances.find_change(exceedance, e):
        _consider(context, c, PendingChange(c.accepted, e.spread(), exceedance=exceedance), e.now)
    else:
        exceedances.recheck_at_next_update(exceedance, e)


def _consider(s: RuleContext, c: Candidate, hand: PendingChange, now: int) -> None:
    ledger, e = s.alert_state, s.evidence
    levels = ledger.level_alerts
    if levels and not e.is_classic and continuation.is_continuation(c, levels[-1], e):
        hand.alert, hand.is_merged = levels[-1], True
        _withdraw(s, c, hand)
        return _merge(s, levels[-1], c)
    origin = next(
        (x for x in (ledger.last_returned, *levels) if x and recovery.heads_back(c, x, e)), None
    )
    if origin and (past := recovery.overshoot(c, origin, e)) <= 0:
        if origin.ended is not None:
            return _recover(s, c, hand, origin)
        has_stopped_short = past < 0 and c.kind == "step" and c.rows >= K.NEW_LEVEL_ROWS
        if not (has_stopped_short or e.is_classic):
            return _pass_over(s, c, hand, suppression_rules.ON_ITS_WAY_BACK)
    if rule := suppression_rules.first_match(suppression_rules.Case(c, hand, ledger, e)):
        if rule in suppression_rules.CHOSEN:
            _note_quiet(s, c, hand)
        return _pass_over(s, c, hand, rule.__name__)
    _open(s, c, hand, now, origin if origin and origin.ended is None else None)


def _note_quiet(s: RuleContext, c: Candidate, hand: PendingChange) -> None:
    """A real change will widen a calm series' record. Keep what its noise was."""
    if (
        c.has_white_noise
        and hand.spread < 2 * c.noise
        and abs(c.move) > K.MIN_CHANGE_SPREADS * c.noise
    ):
        s.alert_state.stable_noise = c.noise


def _entry(s: RuleContext, c: Candidate, now: int) -> TrackedAlert:
    entry = TrackedAlert.from_candidate(
        c, s.unique_detection_time(now), s.evidence.season if c.block <= 1 else 0.0
    )
    entry.normal, entry.active_until = c.before, now
    return entry


def _open(
    s: RuleContext, c: Candidate, hand: PendingChange, now: int, origin: TrackedAlert | None
) -> None:
    ledger, e, entry = s.alert_state, s.evidence, _entry(s, c, now)
    entry.unusual = reporting.describe_change(c, hand.exceedance, e)
    entry.trend, entry.spread_before = c.trend, 0.0 if c.trend or e.has_cycle else hand.spread
    if origin:  # its normal is still that from before the trouble, and never the fault's level
        entry.normal, entry.trend = origin.normal_at(c.onset), origin.trend
    entry.peak = (e.level if c.block else c.level) - entry.normal_at(e.now)
    if c.block and entry.peak / (c.level - entry.normal or math.inf) < 0.5:
        entry.peak = 0.0
    _note_quiet(s, c, hand)
    if len(ledger.level_alerts) >= K.MAX_OPEN_LEVEL_ALERTS:
        s.end(ledger.level_alerts[0], "superseded")
    ledger.open.append(entry)
    hand.alert = entry
    _withdraw(s, c, hand)
    s.report(entry, True, reporting.size_ratio(c, hand.exceedance, e))


def _recover(s: RuleContext, c: Candidate, hand: PendingChange, origin: TrackedAlert) -> None:
    """Record a calm series' step back, as such. Any other way back is only its alert's end."""
    e = s.evidence
    is_sudden = c.kind == "step" and not c.block and abs(c.move) > abs(origin.peak) / 2
    is_clear = e.is_classic or (is_sudden and not s.alert_state.changes_often(e))
    case = suppression_rules.Case(c, hand, s.alert_state, e)
    if not is_clear or any(rule(case) for rule in suppression_rules.CHOSEN):
        return _pass_over(s, c, hand, suppression_rules.ON_ITS_WAY_BACK)
    hand.alert = _entry(s, c, e.now)
    hand.alert.undoes = origin.detected
    hand.alert.unusual = reporting.describe_change(c, hand.exceedance, e)
    _withdraw(s, c, hand)
    s.report(hand.alert, is_new=True)


def _refine(s: RuleContext, entry: TrackedAlert, c: Candidate) -> None:
    if entry.ended is not None or not math.isfinite(c.move + c.after_slope):
        return
    if c.direction != entry.direction:  # a slope that has turned says no more of where it led
        return
    if entry.normal == entry.before:
        entry.normal = c.before
    has_turned = (
        c.kind == entry.kind == "slope" and c.direction * (c.after_slope - c.before_slope) < 0
    )
    if (
        not has_turned or s.evidence.is_classic
    ):  # or a rise that has topped out would read as a fall
        entry.after_slope = c.after_slope
    entry.kind, entry.onset, entry.before, entry.after = c.kind, c.onset, c.before, c.after
    entry.before_slope = c.before_slope
    if c.kind == "step":
        entry.peak = c.level - entry.normal_at(s.evidence.now)
    s.report(entry)


def _has_levelled_off(s: RuleContext, entry: TrackedAlert) -> bool:
    """Make a step of a slope that was only a short ramp."""
    e, ramp = s.evidence, round(K.RAMP_INTERVALS)
    rows = e.rows_since(entry.onset)
    if (
        entry.kind != "slope"
        or entry.ended
        or e.has_cycle
        or not ramp + 2 * K.NEW_LEVEL_ROWS <= rows <= RING_SIZE
    ):
        return False
    away = e.entries(0, rows) - entry.before
    if len(away) < rows:
        return False
    early, late = (
        away[ramp - K.NEW_LEVEL_ROWS // 2 :][: K.NEW_LEVEL_ROWS].mean(),
        away[-K.NEW_LEVEL_ROWS :].mean(),
    )
    if (
        abs(late) < K.SIGNIFICANT_ERRORS * e.head.band
        or abs(early / late - 1) > K.NEGLIGIBLE_SHARE * K.SIMILAR_SIZE_RATIO
    ):
        return False
    entry.kind, entry.after = "step", entry.before + float(late)
    s.report(entry)
    return True


def _merge(s: RuleContext, entry: TrackedAlert, c: Candidate) -> None:
    """Carry an alert on to where a later change leaves it. A short ramp that ends is a step."""
    e, moved = s.evidence, c.level - entry.before
    is_stale = c.block and abs(c.level - entry.normal) < abs(entry.peak)
    if entry.ended is not None or is_stale or not 0 < moved * entry.direction < math.inf:
        return
    gained = (c.after_slope - entry.before_slope) * ((e.now - entry.onset) * 1e-6 + e.interval)
    if gained / moved >= 0.5:
        if not c.block:
            entry.kind, entry.after_slope = "slope", c.after_slope
    elif c.onset - entry.onset <= e.microseconds(K.RAMP_INTERVALS):
        entry.kind = "step"
    entry.after, entry.active_until = c.level, max(entry.active_until, c.accepted)
    s.report(entry)


def _pass_over(s: RuleContext, c: Candidate, hand: PendingChange, reason: str) -> None:
    if not c.block and reason != hand.reason:
        hand.reason, change = reason, reporting.change_from_candidate(s.slot, c, s.evidence)
        s.findings.suppressed[s.slot, c.accepted] = SuppressedChange(change, reason)


def _withdraw(s: RuleContext, c: Candidate, hand: PendingChange) -> None:
    """What was passed over has a place in an alert after all."""
    if hand.reason:
        hand.reason = s.findings.suppressed[s.slot, c.accepted] = None
