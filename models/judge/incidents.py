"""Which alerts of a unit are one event.

An alert holds its incident open for a while after it is detected, and any alert of the unit in
that time joins it. So an incident is a run of overlapping spans, in whatever order they are found.

>>> runs([(0, 5), (20, 25), (4, 9)])
[[0, 2], [1]]
"""

import hashlib
from collections.abc import Sequence

from models.filter import constants as K

Span = tuple[int, int]


def unit_of(key: str) -> str:
    return key.rpartition("/")[0]


def span(detected: int, interval: float) -> Span:
    seconds = max(K.INCIDENT_INTERVALS * interval, K.INCIDENT_SECONDS)
    return detected, detected + round(min(seconds, K.RECORD_DAYS * K.DAY_SECONDS) * 1e6)


def runs(spans: Sequence[Span]) -> list[list[int]]:
    """The places of the spans in each run, earliest first."""
    found: list[list[int]] = []
    reach = 0
    for place in sorted(range(len(spans)), key=spans.__getitem__):
        start, end = spans[place]
        if not found or start > reach:
            found.append([])
            reach = end
        found[-1].append(place)
        reach = max(reach, end)
    return found


def incident_id(unit: str, detected: int) -> str:
    """Named for its unit and its first alert's time, as far as that is known when it opens."""
    return "in_" + hashlib.sha256(f"{unit}\n{detected}".encode()).hexdigest()[:20]
