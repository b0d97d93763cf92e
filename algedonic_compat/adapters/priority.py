"""Released functions that took priority from a change's size, relative to its series' history."""

from models.detector.findings import Change
from models.detector.priority import PRIORITIES
from models.detector.rules.alert_state import TrackedAlert
from models.detector.rules.rule_context import RuleContext

MEDIUM_PRIORITY, HIGH_PRIORITY = 2.5, 6.0


def by_data(kind: str, size: float, yardstick: float | None, is_good: bool = False) -> str:
    if kind == "limit":
        return "high"
    if is_good:
        return "low"
    if not yardstick:
        return "medium"
    return PRIORITIES[sum(size >= ratio * yardstick for ratio in (MEDIUM_PRIORITY, HIGH_PRIORITY))]


def weigh(self: Change, times_record: float | None) -> Change:
    if times_record and self.size:
        self.reference_size = self.size / min(times_record, 1e3)
    return self


def report(
    self: RuleContext, entry: TrackedAlert, is_new: bool = False, times_record: float | None = None
) -> None:
    self.report_alert(entry, is_new)
    weigh(self.findings.changes[self.slot, entry.detected], times_record)
