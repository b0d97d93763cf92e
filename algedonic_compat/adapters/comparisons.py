"""Released functions that gave a change as a multiple of the largest one in the history."""

import math

from models.detector import constants, wording
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.exceedances import Exceedance

_MIN_REFERENCE_DEVIATIONS = 2.0
# For each measure, the names of its largest peak and of its first.
_PHRASES = {
    "offset_short": ("its largest move", "its first move"),
    "offset_long": ("its largest lasting move", "its first lasting move"),
    "jump_short": ("its largest jump", "its first jump"),
    "jump_long": ("its largest lasting jump", "its first lasting jump"),
    "rough": ("its highest noise level", "its first noisy period"),
    "swing": ("its largest oscillation", "its first oscillation"),
    "spikes": ("its highest rate of spikes", "its first burst of spikes"),
    "hold": ("its longest time at one value", ""),
    "stay": ("its longest time in this state", ""),
}


def compare_with_history(
    size: float, largest: float, seconds: float, record: str, first: str = ""
) -> str:
    """Say how `size` compares with the `largest` earlier size in the last `seconds`.

    >>> compare_with_history(6, 2, 144_000, "its largest move")
    'three times its largest move in the last 40 hours'
    """
    span = wording.duration(seconds)
    if not largest:
        return f"{first or record} in the last {span}"
    if size < constants.RECHECK_GROWTH * largest:
        return f"matched only once in {span}"
    return f"{wording.times(size / largest)} {record} in the last {span}"


def describe_exceedance(breach: Exceedance, e: Evidence) -> str:
    phrases = _PHRASES[breach.measure]
    seconds = e.history_seconds
    return compare_with_history(breach.size, breach.largest, seconds, *phrases)


def _exceeded_move(c: Candidate, e: Evidence) -> float | None:
    """The largest earlier move of about the same duration, if `c` is clearly larger."""
    if e.is_classic or e.rows < constants.YOUNG_SERIES_ROWS:
        return None
    largest = e.largest_moves(c.rows)[0]
    return largest if abs(c.move) >= constants.RECHECK_GROWTH * largest else None


def describe_change(c: Candidate, breach: Exceedance | None, e: Evidence) -> str:
    """How unusual a change is: compared with the history if it exceeds that, or with the noise."""
    if breach:
        return describe_exceedance(breach, e)
    size = abs(c.move)
    if (largest := _exceeded_move(c, e)) is not None:
        phrases = _PHRASES["offset_short"]
        return compare_with_history(size, largest, e.history_seconds, *phrases)
    ratio = wording.times(size / c.noise) if c.noise else "far beyond"
    return f"{ratio} its usual noise"


def size_ratio(c: Candidate, breach: Exceedance | None, e: Evidence) -> float:
    """`describe_change` as a number. A move within the noise is small, however rare it is."""
    reference = _exceeded_move(c, e) or 0.0
    if breach:
        reference = abs(c.move) * breach.largest / breach.size
    reference = max(reference, _MIN_REFERENCE_DEVIATIONS * c.noise)
    return abs(c.move) / reference if reference else math.inf
