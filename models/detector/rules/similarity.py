"""Whether a change is like one that a person has marked as not a fault.

>>> marked = Shape("step", 1, 8.0)
>>> [is_like(Shape(*x), marked) for x in (("slope", 1, 9.0), ("step", -1, 8.0), ("step", 1, 30.0))]
[True, False, False]
"""

from typing import NamedTuple

from models.detector import constants as K
from models.detector.findings import LEVEL_KINDS

# A limit and a silence are judged by settings, which a mark does not overrule.
SUPPRESSIBLE_KINDS = (*LEVEL_KINDS, "frozen", "noise", "relation")


class ChangeShape(NamedTuple):
    kind: str
    magnitude: float  # only its sign matters
    size: float


def is_similar(change: ChangeShape, marked: ChangeShape) -> bool:
    """A step and a slope can be alike, since a quick ramp may be told as either."""
    if change.kind in LEVEL_KINDS and marked.kind in LEVEL_KINDS:
        is_of_a_kind = (change.magnitude > 0) == (marked.magnitude > 0)
    else:
        is_of_a_kind = change.kind == marked.kind and change.kind in SUPPRESSIBLE_KINDS
    return is_of_a_kind and change.size <= K.NOT_A_FAULT_SIZE_RATIO * marked.size
