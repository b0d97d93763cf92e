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
    size: float, largest: float, seconds: float, name_of_largest: str, name_of_first: str = ""
) -> str:
    """Say how `size` compares with the `largest` earlier size in the last `seconds`.

    >>> compare_with_history(6, 2, 144_000, "its largest move")
    'three times its largest move in the last 40 hours'
    """
    span = wording.duration(seconds)
    if not largest:
        return f"{name_of_first or name_of_largest} in the last {span}"
    if size < constants.RECHECK_GROWTH * largest:
        return f"matched only once in {span}"
    return f"{wording.times(size / largest)} {name_of_largest} in the last {span}"


def describe_exceedance(exceedance: Exceedance, evidence: Evidence) -> str:
    phrases = _PHRASES[exceedance.measure]
    seconds = evidence.history_seconds
    return compare_with_history(exceedance.size, exceedance.largest, seconds, *phrases)


def _exceeded_move(change: Candidate, evidence: Evidence) -> float | None:
    """The largest earlier move of about the same duration, if `change` is clearly larger."""
    if evidence.is_classic or evidence.rows < constants.YOUNG_SERIES_ROWS:
        return None
    largest = evidence.largest_moves(change.rows)[0]
    return largest if abs(change.move) >= constants.RECHECK_GROWTH * largest else None


def describe_change(change: Candidate, exceedance: Exceedance | None, evidence: Evidence) -> str:
    """How unusual a change is: compared with the history if it exceeds that, or with the noise."""
    if exceedance:
        return describe_exceedance(exceedance, evidence)
    size = abs(change.move)
    if (largest := _exceeded_move(change, evidence)) is not None:
        phrases = _PHRASES["offset_short"]
        return compare_with_history(size, largest, evidence.history_seconds, *phrases)
    ratio = wording.times(size / change.noise) if change.noise else "far beyond"
    return f"{ratio} its usual noise"


def size_ratio(change: Candidate, exceedance: Exceedance | None, evidence: Evidence) -> float:
    """`describe_change` as a number. A move within the noise is small, however rare it is."""
    reference = _exceeded_move(change, evidence) or 0.0
    if exceedance:
        reference = abs(change.move) * exceedance.largest / exceedance.size
    reference = max(reference, _MIN_REFERENCE_DEVIATIONS * change.noise)
    return abs(change.move) / reference if reference else math.inf
