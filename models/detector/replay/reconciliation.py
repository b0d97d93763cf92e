"""Squaring what a filter has just learned again with the alerts that are already stored.

The same code finds the same alerts at the same times, and then this changes nothing. Another
release may find them a little sooner or later, or not at all, and an alert's id is its time.
"""

from collections.abc import Sequence
from typing import NamedTuple

from models.detector import constants as K
from models.detector.findings import LEVEL_KINDS, Change, Findings
from models.detector.rules import recovery
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Evidence
from models.detector.rules.rule_context import RuleContext


class StoredAlert(NamedTuple):
    change: Change
    is_outstanding: bool  # the series has not been seen to come back from it
    level: float | None  # the filter's, just before the onset


def _is_same(found: Change, stored: Change, e: Evidence) -> bool:
    if found.kind in LEVEL_KINDS and stored.kind in LEVEL_KINDS:
        is_alike = found.magnitude * stored.magnitude > 0
    else:  # the first swing of a noise passes for a step
        is_alike = (found.kind == "frozen") == (stored.kind == "frozen")
    gap = max(found.onset, stored.onset) - min(found.detected, stored.detected)
    return is_alike and gap <= e.microseconds(K.RAMP_INTERVALS)


def match(
    found: Sequence[Change], stored: Sequence[StoredAlert], evidence: Evidence
) -> dict[int, int]:
    """Pair times of detection, found to stored, the nearest first."""
    pairs = sorted(
        (abs(a.detected - b.detected), a.detected, b.detected)
        for a in found
        for b, _, _ in stored
        if a.detected == b.detected or _is_same(a, b, evidence)
    )
    names: dict[int, int] = {}
    for _, ours, theirs in pairs:
        if ours not in names and theirs not in names.values():
            names[ours] = theirs
    return names


def _as_tracked_alert(stored: StoredAlert, e: Evidence) -> TrackedAlert:
    """A step or slope alert that this filter has not found, so that its return is watched for."""
    c = stored.change
    # The filter may have yet to follow it, if it has read any of it.
    is_young = c.onset <= e.now and e.rows_since(c.detected) < K.EPISODE_ROWS
    if c.kind == "step":
        before = c.before if not e.has_cycle else e.level - (0.0 if is_young else c.magnitude)
        entry = TrackedAlert(
            "step", c.onset, c.detected, c.probability, before, before + c.magnitude
        )
    else:
        before = e.centre(-1) if stored.level is None or e.has_cycle else stored.level
        old, new = c.before / c.interval, c.after / c.interval
        after = before + (new - old) * ((c.detected - c.onset) * 1e-6 + c.interval)
        entry = TrackedAlert("slope", c.onset, c.detected, c.probability, before, after, old, new)
    entry.normal, entry.active_until, entry.unusual = entry.before, c.detected, c.unusual
    entry.season = c.before - entry.before if c.kind == "step" else 0.0
    entry.peak = 0.0 if is_young else entry.after - entry.before
    return entry


def reconcile(context: RuleContext, stored: Sequence[StoredAlert], report_after: int) -> Findings:
    """Give the ledger's entries their stored names, and return what is yet to be stored.

    `s.findings` are those of the replay, and `stored` the alerts of the same stretch. A step or
    slope that was never told is news only if it was found after `news_since`.
    """
    ledger, e, owed = context.alert_state, context.evidence, Findings()
    found = {c.detected: c for c in context.findings.changes.values() if c.is_new}
    names = match(list(found.values()), stored, e)
    known = {entry.detected for entry in ledger.all_alerts()} | set(names.values())
    for entry in [x for x in ledger.open if x.detected in found and x.detected not in names]:
        if entry.kind not in LEVEL_KINDS or entry.detected > report_after:
            owed.add(found[entry.detected])
        else:
            ledger.forget(entry)
    if (old := ledger.last_returned) and old.detected in found and old.detected not in names:
        ledger.forget(old)
    for entry in ledger.all_alerts():
        entry.detected = names.get(entry.detected, entry.detected)
        entry.undoes = entry.undoes and names.get(entry.undoes, entry.undoes)
    for ending in context.findings.endings:
        if ending.detected in names or ending.detected not in found:
            owed.endings.append(
                ending._replace(detected=names.get(ending.detected, ending.detected))
            )

    strangers = [x for x in stored if x.is_outstanding and x.change.detected not in known]
    if levels := [x for x in strangers if x.change.kind in LEVEL_KINDS][-K.MAX_OPEN_LEVEL_ALERTS :]:
        ledger.open += [_as_tracked_alert(x, e) for x in levels]
        ledger.open.sort(key=lambda entry: entry.detected)
        recovery.set_watch_range(context)
    return owed
