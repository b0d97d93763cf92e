"""Which alerts of a unit are one event.

An alert holds its incident open for a while after it is detected, and any alert of the unit in
that time joins it. So an incident is a run of overlapping spans, in whatever order they are found.

>>> runs([(0, 5), (20, 25), (4, 9)])
[[0, 2], [1]]
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from models.detector import constants as K

Span = tuple[int, int]


def unit_of(key: str) -> str:
    return key.rpartition("/")[0]


def joining_window(detected: int, interval: float) -> Span:
    seconds = max(K.INCIDENT_INTERVALS * interval, K.INCIDENT_SECONDS)
    return detected, detected + round(min(seconds, K.HISTORY_DAYS * K.DAY_SECONDS) * 1e6)


def group_overlapping(spans: Sequence[Span]) -> list[list[int]]:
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


class IncidentMember(NamedTuple):
    """An alert, as far as its incident's rules look at it."""

    series: str
    onset: int
    detected: int
    interval: float
    priority: str = "medium"
    is_good_news: bool = False
    is_declared_important: bool = (
        False  # a person has said that it matters: by a limit, or its priority
    )


def _allowed_gap(member: IncidentMember, series: int, enough: int) -> int:
    """How long one event may pause. The more series it has upset, the longer it goes on."""
    start, end = joining_window(member.detected, member.interval)
    return round((end - start) * min(series / enough, 1.0))


def began_with_incident(members: Sequence[IncidentMember], new: IncidentMember) -> bool:
    """Whether an alert began with an incident that people think they have in hand."""
    count = len({member.series for member in members})
    return any(
        abs(new.onset - min(max(new.onset, m.onset), m.detected))
        <= _allowed_gap(m, count, K.WIDESPREAD_SERIES_WHEN_HANDLED)
        for m in members
    )


def paging_reasons(members: Sequence[IncidentMember]) -> set[str]:
    """The reasons to disturb someone. An incident is materially worse when it has a new one.

    >>> sorted(grounds([Member(name, 0, 9, 60.0) for name in "abcde"]))
    ['bad', 'grave', 'widespread']
    """
    bad = [member for member in members if not member.is_good_news]
    found, seen, until = {"bad"} if bad else set(), set[str](), 0
    for member in sorted(bad, key=lambda m: m.detected):
        if member.series not in seen:
            if seen and member.onset > until:
                found.add(f"after a lull: {member.series}")
            seen.add(member.series)
            end = member.detected + _allowed_gap(member, len(seen), K.WIDESPREAD_SERIES)
            until = max(until, end) if len(seen) > 1 else end
    if len(seen) >= K.WIDESPREAD_SERIES:
        found |= {"widespread", "grave"}
    if any(member.priority == "high" for member in bad):
        found.add("grave")
    if any(member.is_declared_important for member in bad):
        found.add("declared")
    return found


def incident_id(unit: str, detected: int) -> str:
    """Named for its unit and its first alert's time, as far as that is known when it opens."""
    return "in_" + hashlib.sha256(f"{unit}\n{detected}".encode()).hexdigest()[:20]
