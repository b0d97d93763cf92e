"""How urgent a change is, and whether it is good or bad news.

Priority decides who is disturbed: `low` waits for the digest, and `medium` and `high` page. An
alert starts low, and its priority only rises. The rules record the series' time of each rise.

- A move is medium once the series is far outside its usual range: `rules/range_departures.py`.
- Where that range cannot show a fault, the alert's own evidence decides: `rules/gross_changes.py`.
- Limits, good news and the setting `priority` overrule both: `DetectorSettings.assess`.
"""

from collections.abc import Iterable
from typing import Literal, TypeAlias, get_args

from models.detector.findings import MOVE_KINDS, Change

Priority: TypeAlias = Literal["low", "medium", "high"]
PRIORITIES: tuple[str, ...] = get_args(Priority)


def tone_of(change: Change, good: str) -> str:
    """Return `pleasure` (good news), `pain` (bad news) or `neutral`.

    `good` is the series' good direction: up, down or neither. Only a move up or down can be good.
    """
    if change.kind not in MOVE_KINDS:
        return "pain"
    if good == "neither":
        return "neutral"
    is_up = (change.side or change.magnitude) > 0
    return "pleasure" if is_up == (good == "up") else "pain"


def from_times(medium_at: int | None, high_at: int | None) -> Priority:
    """The priority of an alert that reached medium and high at these times, or never."""
    return "low" if medium_at is None else "medium" if high_at is None else "high"


def highest(priorities: Iterable[str]) -> str:
    return max(priorities, key=PRIORITIES.index, default=PRIORITIES[0])
