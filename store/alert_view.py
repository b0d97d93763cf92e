"""An alert as people and receivers see it."""

import math
from typing import Any

from store.clock import rfc3339, rfc3339_or_none
from store.database import Row

_SPANS = (("year", 31_556_952), ("week", 604_800), ("day", 86_400), ("hour", 3600), ("minute", 60))


def pair(before: float, after: float) -> tuple[str, str]:
    """Two numbers, with just enough digits to show the difference between them."""
    size, gap = max(abs(before), abs(after)), abs(after - before)
    if not gap:
        return f"{before:.4g}", f"{after:.4g}"
    places = 2 - math.floor(math.log10(gap))
    if 1e-4 <= size < 1e12 and places <= 9:
        first, second = (f"{round(x, places) + 0.0:,.{max(places, 0)}f}" for x in (before, after))
        return first, second
    digits = min(math.floor(math.log10(size)) + places + 1, 17)
    return f"{before:.{max(digits, 3)}g}", f"{after:.{max(digits, 3)}g}"


def _span(seconds: float) -> tuple[str, float]:
    """The unit of time that suits this interval."""
    return next(((name, size) for name, size in _SPANS if seconds >= 0.9 * size), ("second", 1))


def summary(
    series: str,
    kind: str,
    onset: int,
    before: float,
    after: float,
    interval: float,
    probability: float,
) -> str:
    """One sentence on a step or a change of slope."""
    if kind == "step":
        what = "stepped {} from {} to {} at".format(
            "up" if after > before else "down", *pair(before, after)
        )
    else:
        name, size = _span(interval)
        old, new = pair(before * size / interval, after * size / interval)
        what = f"changed slope from {old} to {new} per {name} at"
    sure = "over 99.9%" if probability > 0.999 else f"{probability:.1%}"
    return f"{series} {what} {rfc3339(onset)} (probability {sure})."


def _summarise(row: Row) -> str:
    if row.kind == "no_data":
        name, size = _span(row.interval)
        count = f"{row.interval / size:.2g}"
        pace = f"; it reports every {name if count == '1' else f'{count} {name}s'}"
        return (
            f"{row.series} has sent nothing since "
            f"{rfc3339(row.onset)}{pace if row.interval else ''}."
        )
    text = summary(
        row.series, row.kind, row.onset, row.before, row.after, row.interval, row.probability
    )
    return f"Good news: {text}" if row.tone == "pleasure" else text


def view(row: Row, public_url: str) -> dict[str, Any]:
    return {
        "id": row.id,
        "series": row.series,
        "kind": row.kind,
        "status": row.status,
        "tone": row.tone,
        "summary": _summarise(row),
        "onset": rfc3339(row.onset),
        "detected_at": rfc3339(row.detected_at),
        "probability": row.probability,
        "magnitude": None if row.before is None else row.after - row.before,
        "before": row.before,
        "after": row.after,
        "interval": row.interval,
        "raised_at": rfc3339(row.raised_at),
        "notify": row.notify,
        "silenced": row.silenced,
        "reached": row.reached,
        "escalations": row.escalations,
        "escalates_at": None if row.silenced else rfc3339_or_none(row.due_at),
        "acknowledged_at": rfc3339_or_none(row.acknowledged_at),
        "acknowledged_by": row.acknowledged_by,
        "resolved_at": rfc3339_or_none(row.resolved_at),
        "resolved_by": row.resolved_by,
        "resolution": row.resolution,
        "url": f"{public_url}/#/alerts/{row.id}",
    }
