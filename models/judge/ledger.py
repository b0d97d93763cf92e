"""What the judge remembers of a series: its outstanding alerts, and the change in hand."""

import math
from dataclasses import dataclass, field

from models.filter import constants as K
from models.judge.breaches import Breach
from models.judge.evidence import Candidate, Evidence
from models.judge.findings import LEVEL_KINDS


@dataclass(slots=True)
class Entry:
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
    blur: float = 0.0  # the series' spread before the trouble
    until: int = 0  # when it was last seen to be under way
    ended: int | None = None
    undoes: int | None = None
    is_reading: bool = False  # `after` was read, and not estimated
    place: int | None = None  # the measure that raised a frozen or noise alert
    calm_since: int | None = None  # since when a noise has been ordinary again

    @classmethod
    def of(cls, c: Candidate, detected: int, season: float) -> "Entry":
        facts = (c.probability, c.before, c.after, c.before_slope, c.after_slope)
        return cls(c.kind, c.onset, detected, *facts, season=season, is_reading=c.is_reading)

    @property
    def direction(self) -> int:
        return 1 if self.after > self.before else -1

    def normal_at(self, time: int) -> float:
        return self.normal + self.trend * (time - self.onset) * 1e-6


@dataclass(slots=True)
class InHand:
    """The latest change that the filter accepted, which it is still refining."""

    seen: int
    spread: float  # the series' own, as the change began
    entry: Entry | None = None  # its alert
    is_merged: bool = False  # it only carries that alert on
    is_closed: bool = False  # nothing more will come of it
    reason: str | None = None  # why it has not been told
    breach: Breach | None = None  # the record that it has broken


@dataclass(slots=True)
class Ledger:
    open: list[Entry] = field(default_factory=list)
    returned: Entry | None = None  # the latest to have ended so
    in_hand: InHand | None = None
    quiet: float = 0.0  # the noise of a series that was calm until a recent alert
    untold: list[int] = field(default_factory=list)  # rows at which changes were found ordinary

    @property
    def levels(self) -> list[Entry]:
        return [entry for entry in self.open if entry.kind in LEVEL_KINDS]

    def entries(self) -> list[Entry]:
        """All that it holds, each once."""
        held = (*self.open, self.returned, self.in_hand and self.in_hand.entry)
        return list({id(entry): entry for entry in held if entry}.values())

    def forget(self, entry: Entry) -> None:
        """Take an entry out, with no ending: nobody was told of it."""
        self.open = [x for x in self.open if x is not entry]
        if self.returned is entry:
            self.returned = None
        if (hand := self.in_hand) and hand.entry is entry:
            hand.entry, hand.is_closed = None, True

    def of_kind(self, kind: str) -> Entry | None:
        return next((entry for entry in self.open if entry.kind == kind), None)

    def is_restless(self, e: Evidence) -> bool:
        within = min(K.RECORD_ROWS * e.oversampling, e.age if e.has_proven_cycle else math.inf)
        return sum(0 <= e.rows - then < within for then in self.untold) >= K.RESTLESS

    def relink(self) -> None:
        """After a checkpoint, make the entry in hand the very one again, and not a copy of it."""
        if hand := self.in_hand:
            hand.entry = next((x for x in self.open if x == hand.entry), hand.entry)
