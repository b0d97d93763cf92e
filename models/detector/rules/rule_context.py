"""What each part of the judge is given when a series' filter wakes it."""

from dataclasses import dataclass

from models.detector.findings import Ending, Findings
from models.detector.rules import reporting
from models.detector.rules.alert_state import AlertState, TrackedAlert
from models.detector.rules.evidence import Evidence


@dataclass(slots=True)
class RuleContext:
    slot: int
    alert_state: AlertState
    evidence: Evidence
    findings: Findings

    @property
    def has_undecided_change(self) -> bool:
        """Whether the filter is refining a change that may yet be told."""
        hand = self.alert_state.pending_change
        return bool(hand and not (hand.alert or hand.is_closed) and self.evidence.is_refining)

    def unique_detection_time(self, time: int) -> int:
        """A series' alerts are known by when they were detected, so no two share a time."""
        taken = {entry.detected for entry in self.alert_state.all_alerts()}
        while time in taken:
            time -= 1
        return time

    def report(
        self, alert: TrackedAlert, is_new: bool = False, size_ratio: float | None = None
    ) -> None:
        change = reporting.change_from_alert(self.slot, alert, self.evidence, is_new)
        self.findings.add(change.set_reference_size(size_ratio))

    def end(self, alert: TrackedAlert, resolution: str) -> None:
        self.alert_state.open.remove(alert)
        alert.ended = self.evidence.now
        self.findings.endings.append(Ending(self.slot, alert.detected, resolution))
