"""The alerts that page although their series is inside its usual range."""

from models.detector import constants
from models.detector.filter import usual_range
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.exceedances import Exceedance

GROSS_DEVIATIONS = 8.0  # of the noise; a move this large is never a misjudged cycle or trend
GROSS_RATIO = 2.5  # times the largest earlier noise
MIN_CROSSINGS = 50


def has_shown_its_range(evidence: Evidence) -> bool:
    """Whether the series' moves add up to many crossings of its usual range.

    Noise does that within a hundred rows. A smooth or interpolated series can take days, and until
    then its history says little about where it goes, or how long it rests.
    """
    usual = evidence.history.usual_range
    distance = evidence.rows * sum(usual.moves[: usual.count]) / max(usual.count, 1)
    width = usual.high[usual_range.SHORT] - usual.low[usual_range.SHORT]
    return bool(usual.updated_row and distance > MIN_CROSSINGS * width)


def _min_move(evidence: Evidence) -> float:
    """The move that the instrument's drift can explain."""
    usual = evidence.history.usual_range
    if usual.updated_row:
        return evidence.unit * usual.drift
    return usual_range.MAX_DRIFT_SHARE * abs(evidence.centre())


def is_gross_move(change: Candidate, evidence: Evidence, leaves_restored_level: bool) -> bool:
    """Whether a step or slope pages although the usual range does not show it.

    A very young series has no range yet, and a cycle or a trend makes the range wide. The classic
    filters keep no range, so all their alerts page.
    """
    if evidence.is_classic:
        return True
    if leaves_restored_level:  # the range may reach down to a stop of the machine
        return abs(change.move) > _min_move(evidence)
    is_range_blind = (
        not evidence.history.usual_range.updated_row or evidence.has_proven_cycle or change.trend
    )
    min_size = GROSS_DEVIATIONS * change.noise + _min_move(evidence)
    return bool(is_range_blind and abs(change.move) > min_size)


def is_gross_cycle(evidence: Evidence) -> bool:
    """Whether the series cycles regularly, and by more than any instrument drifts."""
    floor, peak = evidence.cycle_range()
    drift = usual_range.MAX_DRIFT_SHARE * max(abs(floor), abs(peak))
    return bool(evidence.cycle_period()) and peak - floor > drift


def is_gross_condition(alert: TrackedAlert, exceedance: Exceedance, evidence: Evidence) -> bool:
    """Whether a frozen or noise alert pages.

    A frozen sensor does if it has never rested before, and so does a machine that always cycled.
    Noise does if it is far larger than ever, and its readings are further from the level than the
    margin of the usual range.
    """
    if exceedance.measure == "stay":
        return is_gross_cycle(evidence)
    if alert.kind == "frozen":
        never_rests = exceedance.largest < constants.MIN_FROZEN_ROWS * evidence.reading_interval
        return (never_rests and has_shown_its_range(evidence)) or is_gross_cycle(evidence)
    margin = evidence.unit * evidence.history.usual_range.margin[usual_range.SHORT]
    is_large = abs(alert.after - alert.before) > margin + _min_move(evidence)
    return is_large and exceedance.size > GROSS_RATIO * exceedance.largest
