"""What the judge hands back."""

from dataclasses import dataclass, field
from typing import NamedTuple

LEVEL_KINDS = ("step", "slope")


@dataclass
class Change:
    """`before` and `after` are levels, except a slope's, which are rises in `interval` seconds.

    Only a step or a slope is inferred. The other kinds are measured, and their probability is 1.
    """

    slot: int
    kind: str
    onset: int
    detected: int
    probability: float
    before: float
    after: float
    interval: float
    is_new: bool
    undoes: int | None  # when the change was detected that this one is the way back from
    unusual: str | None = None  # how it compares with the series' record, in words
    side: int = 0  # 1 if it leaves the series above its normal, -1 if below, 0 if neither applies
    wrap_offset: float = 0.0  # what wrapping an angle took from `after - before`
    related: tuple[int, ...] = ()  # the slots that used to predict this one
    # The rest depend on when it was last reported, and so are no part of its identity.
    size: float = field(default=0.0, compare=False)  # the furthest that it has taken the series
    reference_size: float | None = field(default=None, compare=False)  # the record, as a `size`
    level: float | None = field(default=None, compare=False)  # the series' own, at `as_of`
    as_of: int = field(default=0, compare=False)

    @property
    def magnitude(self) -> float:
        return self.after - self.before + self.wrap_offset

    def set_reference_size(self, size_ratio: float | None) -> "Change":
        """Note how many times the series' record it is at its present size, if that is known."""
        if size_ratio and self.size:
            self.reference_size = self.size / min(size_ratio, 1e3)
        return self


class Ending(NamedTuple):
    """The change found at `detected` is over: `returned` from, or `superseded` by later ones."""

    slot: int
    detected: int
    resolution: str


class SuppressedChange(NamedTuple):
    change: Change
    reason: str


@dataclass
class Findings:
    """Changes are keyed by slot and time of detection, each as last refined."""

    changes: dict[tuple[int, int], Change] = field(default_factory=dict)
    endings: list[Ending] = field(default_factory=list)
    suppressed: dict[tuple[int, int], SuppressedChange | None] = field(
        default_factory=dict
    )  # None: told later

    def add(self, change: Change) -> None:
        if earlier := self.changes.get((change.slot, change.detected)):
            change.is_new, change.reference_size = earlier.is_new, earlier.reference_size
            change.size = max(change.size, earlier.size)
        self.changes[change.slot, change.detected] = change

    def extend(self, later: "Findings") -> None:
        for change in later.changes.values():
            self.add(change)
        self.endings += later.endings
        self.suppressed |= later.suppressed
