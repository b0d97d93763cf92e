"""What the alerts ask of people, by the measures of ISA-18.2.

Times are the service's own, since that is when people were disturbed. Backfills, ways back and
excused changes disturbed nobody, and are left out.
"""

from collections import Counter
from typing import Any

import numpy as np
import sqlalchemy as sa

from models.detector.priority import PRIORITIES
from store.alerts import alerts
from store.clock import DAY, MINUTE, SECOND, rfc3339
from store.db import tables
from store.db.key_filters import within_unit

PERIOD = 10 * MINUTE
FLOOD_STARTS_ABOVE, FLOOD_ENDS_UNDER = 10, 5  # in a period
STALE_AFTER, MAX_LISTED = DAY, 10
_A, _T, _I = tables.alerts.c, tables.incident_timeline.c, tables.incidents.c
_IS_PAGE = _T.event.in_(("opened", "reopened", "worsened", "reminded"))


def count_flood_periods(per_period: dict[int, int]) -> int:
    """How many periods were in flood: from one that is too full until one that is calm.

    >>> flooded({0: 11, 1: 5, 2: 4, 3: 9, 7: 12, 9: 6})
    3
    """
    floods: set[int] = set()
    for period, count in sorted(per_period.items()):
        if count > FLOOD_STARTS_ABOVE or (count >= FLOOD_ENDS_UNDER and period - 1 in floods):
            floods.add(period)
    return len(floods)


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _per_period(connection: sa.Connection, query: sa.Select[Any]) -> dict[int, int]:
    times = query.subquery().c[0]
    period = (times // sa.literal_column(str(PERIOD), sa.BigInteger)).label("period")
    return dict(connection.execute(sa.select(period, sa.func.count()).group_by(period)).all())


def _load(per_period: dict[int, int], days: float) -> dict[str, Any]:
    total, in_flood = sum(per_period.values()), count_flood_periods(per_period) * PERIOD
    return {
        "count": total,
        "per_day": total / days,
        "most_in_10_minutes": max(per_period.values(), default=0),
        "flood_seconds": in_flood // SECOND,
        "flood_share": min(in_flood / (days * DAY), 1.0),
    }


def _by_day(
    pages: dict[int, int], raised: dict[int, int], start: int, end: int
) -> list[dict[str, Any]]:
    counts = {"pages": Counter[int](), "alerts": Counter[int]()}
    for name, per_period in (("pages", pages), ("alerts", raised)):
        for period, count in per_period.items():
            counts[name][period * PERIOD // DAY] += count
    return [
        {"date": rfc3339(day * DAY)[:10], **{name: own[day] for name, own in counts.items()}}
        for day in range(start // DAY, end // DAY + 1)
    ]


def _acknowledging(connection: sa.Connection, *counted: sa.ColumnElement[bool]) -> dict[str, Any]:
    """From an incident's first alert to the first acknowledgement of any."""
    wait = sa.func.min(_A.acknowledged_at) - sa.func.min(_A.raised_at)
    waits = connection.scalars(sa.select(wait).where(*counted).group_by(_A.incident)).all()
    seconds = [max(each, 0) / SECOND for each in waits if each is not None]
    median, slow = np.quantile(seconds, [0.5, 0.9]).tolist() if seconds else (None, None)
    counts = {"incidents": len(waits), "acknowledged": len(seconds)}
    return counts | {"median_seconds": median, "p90_seconds": slow}


def _stale(connection: sa.Connection, now: int, *live: sa.ColumnElement[bool]) -> dict[str, Any]:
    is_stale = (*live, alerts.UNRESOLVED, _A.tone != "pleasure", _A.raised_at < now - STALE_AFTER)
    query = sa.select(_A.id, _A.series, _A.kind, _A.status, _A.raised_at).where(*is_stale)
    oldest = connection.execute(query.order_by(_A.raised_at, _A.id).limit(MAX_LISTED))
    return {
        "count": connection.scalar(sa.select(sa.func.count()).where(*is_stale)),
        "oldest": [row._asdict() | {"raised_at": rfc3339(row.raised_at)} for row in oldest],
    }


def measure(connection: sa.Connection, unit: str, start: int, end: int, now: int) -> dict[str, Any]:
    """Rates are over the part of the span in which the unit had series, and at least a day."""
    s = tables.series.c
    born = connection.scalar(sa.select(sa.func.min(s.created_at)).where(within_unit(s.key, unit)))
    end = min(end, now)
    first = min(max(start, now if born is None else born), end)
    days = max((end - first) / DAY, 1.0)
    own = (within_unit(_A.series, unit), _A.notify, _A.resolution.is_distinct_from("recovery"))
    live = (*own, _A.excused_by.is_(None))
    in_span = _A.raised_at.between(start, end)
    counted = (*live, in_span)
    paged = sa.select(_T.at).join_from(tables.incident_timeline, tables.incidents)
    paged = paged.where(_IS_PAGE, within_unit(_I.unit, unit), _T.at.between(start, end))
    pages = _per_period(connection, paged)
    raised = _per_period(connection, sa.select(_A.raised_at).where(*counted))
    total, count, marks = sum(raised.values()), sa.func.count(), sa.func.count(_A.marked_at)

    noisiest = sa.select(_A.series, count, marks).where(*counted).group_by(_A.series)
    noisiest = noisiest.order_by(count.desc(), _A.series).limit(MAX_LISTED)
    by_priority = sa.select(_A.priority, count).where(*counted).group_by(_A.priority)
    priorities = dict(connection.execute(by_priority).all())
    marked = connection.scalar(sa.select(marks).where(*counted)) or 0
    excused = sa.select(sa.func.count(_A.excused_by)).where(*own, in_span)
    return {
        "unit": unit,
        "from": rfc3339(first),
        "to": rfc3339(end),
        "days": days,
        "pages": _load(pages, days),
        "alerts": _load(raised, days),
        "by_day": _by_day(pages, raised, first, end),
        "priorities": {name: _share(priorities.get(name, 0), total) for name in PRIORITIES},
        "stale": _stale(connection, now, *live),
        "time_to_acknowledge": _acknowledging(connection, *counted),
        "noisiest": [
            {"series": key, "alerts": n, "share": n / total, "not_a_fault": no_faults}
            for key, n, no_faults in connection.execute(noisiest)
        ],
        "not_a_fault": {
            "alerts": marked,
            "share": _share(marked, total),
            "held_back": connection.scalar(excused),
        },
    }
