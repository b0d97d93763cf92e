"""Two of the events for which a filter asks for the rules to be evaluated.

A filter sets a bit of `head.triggers`, and takes no further observation until the rules have run.
LEVEL_LEFT_RANGE and OUTLIER_HELD are set here, CHANGE_FOUND in `change_estimate` and `classic`, and
MEASURE_CROSSED in `batch_loop`.
"""

from models.arrays import Record
from models.detector import constants
from models.detector.filter.state import LEVEL_LEFT_RANGE, OUTLIER_HELD
from models.jit.compiler import kernel


@kernel
def watch_level(head: Record, level: float, band: float) -> None:
    """Store a level that the filter is sure of, and compare it with the watch range."""
    head.level, head.band, watched = level, band, head.watch_range
    if watched.is_set:
        detrended = level - watched.slope * (head.last_time - watched.time) * 1e-6
        if not watched.low <= detrended <= watched.high:
            head.triggers |= LEVEL_LEFT_RANGE


@kernel
def note_outlier(
    head: Record, is_outlier: bool, level: float, odds: float, band: float, persistence: float
) -> None:
    """Remember an outlier of a series that reports on change.

    Such a series sends nothing while its value stays the same, so an outlier that is followed by a
    long gap is a step.
    """
    outlier = head.pending_outlier
    if head.triggers & OUTLIER_HELD:
        return  # the rules have not seen the previous one yet
    if (
        not is_outlier
        or head.jitter < constants.REGULARITY_TOLERANCE
        or head.seen < constants.YOUNG_SERIES_ROWS // 2
    ):
        outlier.due = 0
        return
    if outlier.due == 0:
        outlier.onset, outlier.before, outlier.noise = head.now, level, band
    outlier.time = head.now
    outlier.after = head.value
    outlier.odds = min(odds, 1e30)
    outlier.persistence = persistence
    outlier.due = head.now + round(
        1e6 * max(2.0 * head.longest_gap, constants.OUTLIER_HOLD_INTERVALS * head.cadence)
    )


@kernel
def check_pending_outlier(head: Record, time: int) -> None:
    """Before an observation at `time`, check whether an outlier lasted too long to be a spike."""
    if head.pending_outlier.due != 0 and time >= head.pending_outlier.due:
        head.triggers |= OUTLIER_HELD
