"""Released rules that the detector no longer applies."""

from models.detector import constants
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.continuation import onset_tolerance
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.suppression_rules import Case


def noise_grew(case: Case) -> bool:
    """The readings became much noisier, and the level moved little compared with the new noise."""
    change = case.change
    is_noisier = change.new_noise > constants.SIGNIFICANT_ERRORS * case.evidence.scatter
    return is_noisier and abs(change.move) < 2 * change.new_noise


def settles(c: Candidate, entry: TrackedAlert, e: Evidence) -> bool:
    """The series makes a small correction just after a much larger move."""
    tolerance = onset_tolerance(c, e, constants.RAMP_INTERVALS)
    is_soon = c.onset <= entry.active_until + tolerance
    return is_soon and abs(c.move) < constants.NEGLIGIBLE_SHARE * abs(entry.peak)
