"""What is news in a stretch that came late, once it has been replayed among its neighbours."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from models.arrays import Bools, Ints
from models.detector import constants as K
from models.detector.findings import LEVEL_KINDS, Change, Findings
from models.detector.replay.reconciliation import StoredAlert, match
from models.detector.rules.evidence import Evidence


def _has_late_between(times: Ints, is_late: Bools, first: int, last: int) -> bool:
    return bool(is_late[slice(*np.searchsorted(times, [first, last + 1]))].any())


def _match_across_gap(
    found: Findings, stored: Sequence[Change], times: Ints, is_late: Bools, names: dict[int, int]
) -> dict[int, int]:
    """A change that outlasted the stretch looked, without it, like a step or a slope across it."""
    ended, more = {ending.detected for ending in found.endings}, dict[int, int]()
    for old in (c for c in stored if c.kind in LEVEL_KINDS and c.detected not in names.values()):
        start = times.item(max(int(np.searchsorted(times, old.onset)) - K.MAX_SPIKE_ROWS, 0))
        if _has_late_between(times, is_late, start, old.detected):
            for new in found.changes.values():
                is_free = new.detected not in names and new.detected not in ended
                is_alike = new.kind in LEVEL_KINDS and new.magnitude * old.magnitude > 0
                if is_free and is_alike and new.onset <= old.detected:
                    more[new.detected] = old.detected
    return more


def _unreported(
    found: Findings,
    names: dict[int, int],
    times: Ints,
    is_late: Bools,
    since: int,
) -> Findings:
    """`names` gives the stored alert that each found change is, by their times of detection."""
    news, names = Findings(), dict(names)
    for change in found.changes.values():
        is_ours = change.detected >= since and _has_late_between(
            times, is_late, change.onset, change.detected
        )
        if is_ours and change.detected not in names and change.undoes in (None, *names):
            names[change.detected] = change.detected
            news.add(replace(change, undoes=change.undoes and names[change.undoes]))
    ends = (ending for ending in found.endings if ending.detected in names)
    news.endings = [ending._replace(detected=names[ending.detected]) for ending in ends]
    return news


def new_changes(
    found: Findings,
    stored: Sequence[Change],
    evidence: Evidence,
    times: Ints,
    is_late: Bools,
    since: int,
) -> Findings:
    """The untold changes, detected from `since` on, that late observations had a part in.

    The replay was of one series, in slot 0.
    """
    names = match(
        list(found.changes.values()), [StoredAlert(c, False, None) for c in stored], evidence
    )
    misplaced = _match_across_gap(found, stored, times, is_late, names)
    news = _unreported(found, names | misplaced, times, is_late, since)
    slopes = {
        c.detected
        for c in stored
        if c.kind == "slope" and _has_late_between(times, is_late, c.onset, c.detected)
    }
    misplaced |= {ours: theirs for ours, theirs in names.items() if theirs in slopes}
    for ours, theirs in misplaced.items():  # now it is known what they were, and when they began
        news.add(replace(found.changes[0, ours], detected=theirs, is_new=False))
    return news


def new_crossings(
    found: Findings, stored: Sequence[int], times: Ints, is_late: Bools, since: int
) -> Findings:
    """The same for limits. `stored` are the times of the crossings that were told."""
    starts = [change.detected for change in found.changes.values()]
    names = {
        start: told
        for start, end in zip(starts, [*starts[1:], int(times[-1]) + 1], strict=False)
        for told in stored
        if start <= told < end
    }
    return _unreported(found, names, times, is_late, since)
