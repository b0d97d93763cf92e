"""How urgent a change is, and whether it is good or bad news.

>>> [from_size("step", size, reference_size=1.0) for size in (2, 4, 9)]
['low', 'medium', 'high']
"""

from collections.abc import Iterable
from typing import Literal, TypeAlias, get_args

from models.detector import constants
from models.detector.findings import LEVEL_KINDS, Change

Priority: TypeAlias = Literal["low", "medium", "high"]
PRIORITIES: tuple[str, ...] = get_args(Priority)


def tone_of(change: Change, good: str) -> str:
    """Return `pleasure` (good news), `pain` (bad news) or `neutral`.

    `good` is the series' good direction: up, down or neither. Only a step or a slope can be good.
    """
    if change.kind not in LEVEL_KINDS:
        return "pain"
    if good == "neither":
        return "neutral"
    is_up = (change.side or change.magnitude) > 0
    return "pleasure" if is_up == (good == "up") else "pain"


def from_size(kind: str, size: float, reference_size: float | None, is_good: bool = False) -> str:
    """The priority of an alert whose series has no `priority` setting.

    `reference_size` is the size of a change that would just equal the largest one in the series'
    history. It is None if that is not known.
    """
    if kind == "limit":
        return "high"
    if is_good:
        return "low"
    if not reference_size:
        return "medium"
    ratios = (constants.MEDIUM_PRIORITY_RATIO, constants.HIGH_PRIORITY_RATIO)
    return PRIORITIES[sum(size >= ratio * reference_size for ratio in ratios)]


def highest(priorities: Iterable[str]) -> str:
    return max(priorities, key=PRIORITIES.index, default=PRIORITIES[0])
