"""What the rules remember about a series: its open alerts, and the change that is being refined.

Checkpoints store these classes. Read `models.detector.checkpoints` before you edit a field.
"""

import math
from dataclasses import dataclass, field

from models.detector import constants
from models.detector.findings import LEVEL_KINDS
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.exceedances import Exceedance


@dataclass(slots=True)
class TrackedAlert:
    """One alert. Levels have any cycle subtracted, and slopes are per second."""

    kind: str
    onset: int
    detected: int
    probability: float
    before: float
    after: float
    before_slope: float = 0.0
    after_slope: float = 0.0
    unusual: str | None = None  # see `Change.unusual`
    season: float = 0.0  # what the cycle added at the time
    normal: float = 0.0  # the level before the fault, to which the series must return
    trend: float = 0.0  # the slope by which `normal` moves after the onset
    peak: float = 0.0  # the largest departure from normal, with its sign; or the size of a noise
    spread_before: float = 0.0  # the series' spread before the fault
    active_until: int = 0  # the last time at which the move was still in progress
    ended: int | None = None
    undoes: int | None = None  # for a recovery, the detection time of the alert that it ends
    is_reading: bool = False  # `after` is a reading, not an estimate
    measure_index: int | None = None  # the measure that raised a frozen, noise or floor alert
    normal_since: int | None = None  # since when a noise has been ordinary again
    is_normal_in_doubt: bool = False  # so going back to `normal` is a new change, not a recovery
    medium_at: int | None = None  # see `Change.medium_at`
    high_at: int | None = None

    @classmethod
    def from_candidate(cls, change: Candidate, detected: int, season: float) -> "TrackedAlert":
        return cls(
            kind=change.kind,
            onset=change.onset,
            detected=detected,
            probability=change.probability,
            before=change.before,
            after=change.after,
            before_slope=change.before_slope,
            after_slope=change.after_slope,
            season=season,
            is_reading=change.is_reading,
        )

    @property
    def direction(self) -> int:
        return 1 if self.after > self.before else -1

    def raise_priority(self, time: int, is_high: bool = False) -> None:
        """Make the priority at least medium, or high, from `time` on."""
        if self.medium_at is None:
            self.medium_at = time
        if is_high and self.high_at is None:
            self.high_at = time

    def normal_at(self, time: int) -> float:
        """The level that the series would have at `time` without the fault."""
        return self.normal + self.trend * (time - self.onset) * 1e-6


@dataclass(slots=True)
class PendingChange:
    """What the rules have decided so far about the latest change, while the filter refines it."""

    accepted: int  # when the filter accepted it
    spread: float  # the series' spread when the change began
    alert: TrackedAlert | None = None  # the alert that it raised or continues
    is_merged: bool = False  # it continues an earlier alert
    is_closed: bool = False  # it needs no more evaluation
    reason: str | None = None  # why it is suppressed
    exceedance: Exceedance | None = None  # the measure by which it exceeds the history


@dataclass(slots=True)
class AlertState:
    """The state of one series' rules between two evaluations."""

    open: list[TrackedAlert] = field(default_factory=list)
    last_returned: TrackedAlert | None = None  # the latest alert that ended by a return to normal
    pending_change: PendingChange | None = None
    stable_noise: float = 0.0  # the noise of a series that was stable until a recent alert
    suppressed_rows: list[int] = field(default_factory=list)  # of the latest ordinary changes

    @property
    def level_alerts(self) -> list[TrackedAlert]:
        """The open step and slope alerts, oldest first."""
        return [alert for alert in self.open if alert.kind in LEVEL_KINDS]

    def all_alerts(self) -> list[TrackedAlert]:
        """Every alert that this state refers to, open or not, without duplicates."""
        alerts = (*self.open, self.last_returned, self.pending_change and self.pending_change.alert)
        return list({id(alert): alert for alert in alerts if alert}.values())

    def forget(self, alert: TrackedAlert) -> None:
        """Remove an alert that was never reported, and so needs no ending."""
        self.open = [other for other in self.open if other is not alert]
        if self.last_returned is alert:
            self.last_returned = None
        if (pending := self.pending_change) and pending.alert is alert:
            pending.alert, pending.is_closed = None, True

    def open_of_kind(self, kind: str) -> TrackedAlert | None:
        return next((alert for alert in self.open if alert.kind == kind), None)

    def changes_often(self, evidence: Evidence) -> bool:
        """Whether several recent changes were suppressed as ordinary."""
        window = min(
            constants.HISTORY_ROWS * evidence.oversampling,
            evidence.age if evidence.has_proven_cycle else math.inf,
        )
        count = sum(0 <= evidence.rows - row < window for row in self.suppressed_rows)
        return count >= constants.FREQUENT_CHANGE_COUNT

    def relink(self) -> None:
        """After decoding, make the pending change share its alert with `open`, not hold a copy."""
        if pending := self.pending_change:
            equal = (alert for alert in self.open if alert == pending.alert)
            pending.alert = next(equal, pending.alert)
