"""The argument that the handlers in this folder share."""

from dataclasses import dataclass

from models.detector.findings import Findings
from models.detector.rules import reporting
from models.detector.rules.alert_state import AlertState, TrackedAlert
from models.detector.rules.evidence import Evidence


@dataclass(slots=True)
class RuleContext:
    """One series during one evaluation: what is known about it, and where results go."""

    slot: int
    alert_state: AlertState
    evidence: Evidence
    findings: Findings

    @property
    def has_undecided_change(self) -> bool:
        """Whether the filter is refining a change that may still raise an alert."""
        pending = self.alert_state.pending_change
        is_undecided = pending and not (pending.alert or pending.is_closed)
        return bool(is_undecided and self.evidence.is_refining)

    def unique_detection_time(self, time: int) -> int:
        """`time`, or just before it if it is in use. Detection times identify a series' alerts."""
        used = {alert.detected for alert in self.alert_state.all_alerts()}
        while time in used:
            time -= 1
        return time

    def report_alert(self, alert: TrackedAlert, is_new: bool = False) -> None:
        """Add a new or updated alert to the findings."""
        self.findings.add(reporting.change_from_alert(self.slot, alert, self.evidence, is_new))

    def end(self, alert: TrackedAlert, resolution: str) -> None:
        """Close an open alert, and add its ending to the findings."""
        self.alert_state.open.remove(alert)
        alert.ended = self.evidence.now
        self.findings.end(self.slot, alert.detected, resolution, alert.ended)
