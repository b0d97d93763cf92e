"""What the judge remembers of a series: its outstanding alerts, and the change in hand."""

import math
from dataclasses import dataclass, field

from models.detector import constants as K
from models.detector.findings import LEVEL_KINDS
from models.detector.rules.evidence import Candidate, Evidence
from models.detector.rules.exceedances import Exceedance


@dataclass(slots=True)
class TrackedAlert:
    """One alert. Levels are less any cycle, and slopes are a second."""

    kind: str
    onset: int
    detected: int
    probability: float
    before: float
    after: float
    before_slope: float = 0.0
    after_slope: float = 0.0
    unusual: str | None = None
    season: float = 0.0  # what the cycle added at the time
    normal: float = 0.0  # the level before the trouble began, which a return must go back to
    trend: float = 0.0  # the slope that carries `normal` on from the onset
    peak: float = 0.0  # the furthest that the level has been from normal; a noise's size
    spread_before: float = 0.0  # the series' spread before the trouble
    active_until: int = 0  # when it was last seen to be under way
    ended: int | None = None
    undoes: int | None = None
    is_reading: bool = False  # `after` was read, and not estimated
    measure_index: int | None = None  # the measure that raised a frozen or noise alert
    normal_since: int | None = None  # since when a noise has been ordinary again

    @classmethod
    def from_candidate(cls, change: Candidate, detected: int, season: float) -> "TrackedAlert":
        facts = (
            change.probability,
            change.before,
            change.after,
            change.before_slope,
            change.after_slope,
        )
        return cls(
            change.kind, change.onset, detected, *facts, season=season, is_reading=change.is_reading
        )

    @property
    def direction(self) -> int:
        return 1 if self.after > self.before else -1

    def normal_at(self, time: int) -> float:
        return self.normal + self.trend * (time - self.onset) * 1e-6


@dataclass(slots=True)
class PendingChange:
    """The latest change that the filter accepted, which it is still refining."""

    accepted: int
    spread: float  # the series' own, as the change began
    alert: TrackedAlert | None = None  # its alert
    is_merged: bool = False  # it only carries that alert on
    is_closed: bool = False  # nothing more will come of it
    reason: str | None = None  # why it has not been told
    exceedance: Exceedance | None = None  # the record that it has broken


@dataclass(slots=True)
class AlertState:
    open: list[TrackedAlert] = field(default_factory=list)
    last_returned: TrackedAlert | None = None  # the latest to have ended so
    pending_change: PendingChange | None = None
    stable_noise: float = 0.0  # the noise of a series that was calm until a recent alert
    suppressed_rows: list[int] = field(
        default_factory=list
    )  # rows at which changes were found ordinary

    @property
    def level_alerts(self) -> list[TrackedAlert]:
        return [entry for entry in self.open if entry.kind in LEVEL_KINDS]

    def all_alerts(self) -> list[TrackedAlert]:
        """All that it holds, each once."""
        held = (*self.open, self.last_returned, self.pending_change and self.pending_change.alert)
        return list({id(entry): entry for entry in held if entry}.values())

    def forget(self, alert: TrackedAlert) -> None:
        """Take an entry out, with no ending: nobody was told of it."""
        self.open = [x for x in self.open if x is not alert]
        if self.last_returned is alert:
            self.last_returned = None
        if (hand := self.pending_change) and hand.alert is alert:
            hand.alert, hand.is_closed = None, True

    def open_of_kind(self, kind: str) -> TrackedAlert | None:
        return next((entry for entry in self.open if entry.kind == kind), None)

    def changes_often(self, evidence: Evidence) -> bool:
        within = min(
            K.HISTORY_ROWS * evidence.oversampling,
            evidence.age if evidence.has_proven_cycle else math.inf,
        )
        return (
            sum(0 <= evidence.rows - then < within for then in self.suppressed_rows)
            >= K.FREQUENT_CHANGE_COUNT
        )

    def relink(self) -> None:
        """After a checkpoint, make the entry in hand the very one again, and not a copy of it."""
        if hand := self.pending_change:
            hand.alert = next((x for x in self.open if x == hand.alert), hand.alert)
