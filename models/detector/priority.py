"""How urgent an alert is, when no setting says.

>>> [by_data("step", size, 1.0) for size in (2, 4, 9)]
['low', 'medium', 'high']
"""

from collections.abc import Iterable
from typing import Literal, TypeAlias, get_args

from models.detector import constants as K

Priority: TypeAlias = Literal["low", "medium", "high"]
PRIORITIES: tuple[str, ...] = get_args(Priority)


def from_size(kind: str, size: float, reference_size: float | None, is_good: bool = False) -> str:
    """`yardstick` is the size that would only match the series' record."""
    if kind == "limit":
        return "high"
    if is_good:
        return "low"
    if not reference_size:
        return "medium"
    return PRIORITIES[
        sum(size >= k * reference_size for k in (K.MEDIUM_PRIORITY_RATIO, K.HIGH_PRIORITY_RATIO))
    ]


def highest(priorities: Iterable[str]) -> str:
    return max(priorities, key=PRIORITIES.index, default=PRIORITIES[0])
