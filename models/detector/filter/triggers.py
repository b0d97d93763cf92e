"""When a filter wakes the judge. It sets bits of `head.wake`, and waits until they are dealt with.

CHANGED comes from `changes`, and CROSSED from `record`. The rest are here.
"""

from models.arrays import Record
from models.detector import constants as K
from models.detector.filter.state import LEVEL_LEFT_RANGE, OUTLIER_HELD
from models.jit.compiler import kernel


@kernel
def watch_level(head: Record, level: float, band: float) -> None:
    """Take a level that the filter is sure of, and compare it with the judge's tripwire."""
    head.level, head.band, wire = level, band, head.tripwire
    if wire.is_set:
        off_course = level - wire.slope * (head.last_time - wire.time) * 1e-6
        if not wire.low <= off_course <= wire.high:
            head.wake |= LEVEL_LEFT_RANGE


@kernel
def note_outlier(
    head: Record, is_outlier: bool, level: float, odds: float, band: float, persistence: float
) -> None:
    """Remember an outlier of a series that reports on change, where silence means "still so"."""
    s = head.standing
    if head.wake & OUTLIER_HELD:
        return  # the judge has yet to see the last one
    if (
        not is_outlier
        or head.jitter < K.REGULARITY_TOLERANCE
        or head.seen < K.YOUNG_SERIES_ROWS // 2
    ):
        s.due = 0
        return
    if s.due == 0:
        s.onset, s.before, s.noise = head.now, level, band
    s.time, s.after, s.odds, s.persistence = head.now, head.value, min(odds, 1e30), persistence
    s.due = head.now + round(
        1e6 * max(2.0 * head.longest_gap, K.OUTLIER_HOLD_INTERVALS * head.cadence)
    )


@kernel
def check_pending_outlier(head: Record, time: int) -> None:
    """Before an observation at `time`: has an outlier stood for too long to be a spike?"""
    if head.standing.due != 0 and time >= head.standing.due:
        head.wake |= OUTLIER_HELD
