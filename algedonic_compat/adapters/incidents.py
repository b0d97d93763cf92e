"""Released rules of `models.judge.incidents`, which grouped alerts by a chain of times,
and the released functions of `store` that applied them.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from models.detector import constants
from models.detector.incidents import WIDESPREAD_SERIES, incident_id, unit_of
from store.alerts.incidents import incidents, unit_alerts
from store.alerts.records import AlertRow, NewAlert
from store.db import tables
from store.db.database import Connection, insert_if_absent

INCIDENT_INTERVALS, INCIDENT_SECONDS = 130, 300.0
WIDESPREAD_SERIES_WHEN_HANDLED = 25

Span = tuple[int, int]

# Paging reasons. These codes are stored with incidents and shown in their timelines.
BAD_NEWS = "bad"  # an alert that is not good news
SEVERE = "grave"  # an alert of high priority, or a widespread incident
WIDESPREAD = "widespread"  # many series
DECLARED_IMPORTANT = "declared"  # see `IncidentMember.is_declared_important`
NEW_SERIES_AFTER_PAUSE = "after a lull"  # followed by the series' key


class IncidentMember(NamedTuple):
    """The facts of an alert that these rules use."""

    series: str
    onset: int
    detected: int
    interval: float
    priority: str = "medium"
    is_good_news: bool = False
    # A person configured this to matter: it passed a limit, or its series' priority is set to high.
    is_declared_important: bool = False


def joining_window(detected: int, interval: float) -> Span:
    """The time in which other alerts join this alert's incident. `interval` is in seconds."""
    seconds = max(INCIDENT_INTERVALS * interval, INCIDENT_SECONDS)
    seconds = min(seconds, constants.HISTORY_DAYS * constants.DAY_SECONDS)
    return detected, detected + round(seconds * 1e6)


def group_overlapping(spans: Sequence[Span]) -> list[list[int]]:
    """Group the indexes of spans that overlap. Groups and their members are in order of start."""
    groups: list[list[int]] = []
    group_end = 0
    for index in sorted(range(len(spans)), key=spans.__getitem__):
        start, end = spans[index]
        if not groups or start > group_end:
            groups.append([])
            group_end = end
        groups[-1].append(index)
        group_end = max(group_end, end)
    return groups


def _allowed_gap(member: IncidentMember, series_count: int, count_for_full_window: int) -> int:
    """How long an event may pause and still count as the same event.

    An event that has affected more series tends to last longer, so the gap grows with their number,
    up to the member's whole joining window.
    """
    start, end = joining_window(member.detected, member.interval)
    return round((end - start) * min(series_count / count_for_full_window, 1.0))


def began_with_incident(members: Sequence[IncidentMember], new: IncidentMember) -> bool:
    """Whether a new alert began close enough to a member to be the same fault, detected later.

    This is the stricter test for joining an incident that is acknowledged or silenced.
    """
    series_count = len({member.series for member in members})
    for member in members:
        nearest_time = min(max(new.onset, member.onset), member.detected)
        allowed = _allowed_gap(member, series_count, WIDESPREAD_SERIES_WHEN_HANDLED)
        if abs(new.onset - nearest_time) <= allowed:
            return True
    return False


def paging_reasons(members: Sequence[IncidentMember]) -> set[str]:
    """The reasons to page someone. An incident has worsened when it gains a new reason.

    >>> sorted(paging_reasons([IncidentMember(name, 0, 9, 60.0) for name in "abcde"]))
    ['bad', 'grave', 'widespread']
    """
    bad_news = [member for member in members if not member.is_good_news]
    reasons = {BAD_NEWS} if bad_news else set()
    series_seen: set[str] = set()
    active_until = 0
    for member in sorted(bad_news, key=lambda member: member.detected):
        if member.series in series_seen:
            continue
        if series_seen and member.onset > active_until:
            reasons.add(f"{NEW_SERIES_AFTER_PAUSE}: {member.series}")
        series_seen.add(member.series)
        end = member.detected + _allowed_gap(member, len(series_seen), WIDESPREAD_SERIES)
        active_until = max(active_until, end) if len(series_seen) > 1 else end
    if len(series_seen) >= WIDESPREAD_SERIES:
        reasons |= {WIDESPREAD, SEVERE}
    if any(member.priority == "high" for member in bad_news):
        reasons.add(SEVERE)
    if any(member.is_declared_important for member in bad_news):
        reasons.add(DECLARED_IMPORTANT)
    return reasons


def members(rows: Iterable[AlertRow]) -> list[IncidentMember]:
    return [
        IncidentMember(
            row.series,
            row.onset,
            row.detected_at,
            row.interval,
            row.priority,
            row.tone == "pleasure",
            unit_alerts.is_declared_important(row),
        )
        for row in incidents.without_recoveries(rows)
    ]


def place(connection: Connection, new: Sequence[NewAlert]) -> dict[str, str]:
    """Make incidents for alerts that are not stored yet. Return each alert's incident."""
    assigned: dict[str, str] = {}
    for unit in {unit_of(alert["series"]) for alert in new}:
        own = [alert for alert in new if unit_of(alert["series"]) == unit]
        spans = [joining_window(alert["detected_at"], alert["interval"]) for alert in own]
        for group in group_overlapping(spans):
            start, end = spans[group[0]][0], max(spans[index][1] for index in group)
            id_ = incident_id(unit, start)
            row = {"id": id_, "unit": unit, "first_detected": start, "gathers_until": end}
            insert_if_absent(connection, tables.incidents, [row])
            assigned |= {own[index]["id"]: id_ for index in group}
    return assigned


def wake_if_worse(connection: Connection, ids: Collection[str], now: int) -> dict[str, str | None]:
    """Storing an alert that pages now cancels its incident's acknowledgement by itself."""
    return {row.id: row.taken["by"] for row in incidents.by_ids(connection, list(ids)) if row.taken}
