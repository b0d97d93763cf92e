"""An alert as people and receivers see it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from store.clock import rfc3339, rfc3339_or_none
from store.database import Row

_SPANS = (("year", 31_556_952), ("week", 604_800), ("day", 86_400), ("hour", 3600), ("minute", 60))
_RATES = {"minute": 60, "hour": 3600, "day": 86_400}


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


class Said(NamedTuple):
    """The facts of a change, as they are put into words."""

    series: str
    kind: str
    onset: int
    before: float
    after: float
    interval: float
    probability: float
    turns: float = 0.0
    unusual: str | None = None
    related: Sequence[str] = ()
    row: int | None = None  # the onset's, in a file with no times

    @property
    def magnitude(self) -> float:
        return self.after - self.before + self.turns

    def _per(self) -> tuple[str, float]:
        """The shortest unit of time, and none under the interval, in which the slope passes 1."""
        if self.row is not None:
            return "row", self.interval
        if self.interval > 27 * _RATES["day"]:  # monthly figures, or slower
            return _SPANS[0]
        steepest = max(abs(self.before), abs(self.after)) / self.interval
        fitting = (
            x for x in _RATES.items() if x[1] >= max(0.9 * self.interval, 1 / (steepest or 1))
        )
        return next(fitting, ("day", _RATES["day"]))

    def rate(self) -> dict[str, Any] | None:
        """A slope, before and after, in a unit of time that reads well."""
        if self.kind != "slope":
            return None
        name, seconds = self._per()
        scale = seconds / self.interval
        return {"before": self.before * scale, "after": self.after * scale, "per": name}

    def _what(self, when: str) -> str:
        sure = "over 99.9%" if self.probability > 0.999 else f"{self.probability:.1%}"
        if rate := self.rate():
            old, new = pair(rate["before"], rate["after"])
            per = f"per {rate['per']}"
            return f"changed slope from {old} to {new} {per} at {when} (probability {sure})"
        old, new = pair(self.before, self.after)
        if self.kind == "frozen":
            return f"has stayed at {self.after:,.6g} since {when}"
        if self.kind == "noise":
            return f"turned erratic at {when}, reaching {new} from about {old}"
        if self.kind == "relation":
            *most, last = self.related or ["the rest of its unit"]
            others = f"{', '.join(most)} and {last}" if most else last
            return f"stopped following {others} at {when}, going from {old} to {new}"
        way = "up" if self.magnitude > 0 else "down"
        return f"stepped {way} from {old} to {new} at {when} (probability {sure})"

    def sentence(self) -> str:
        what = self._what(rfc3339(self.onset) if self.row is None else f"row {self.row}")
        return f"{self.series} {what}." + (f" That is {self.unusual}." if self.unusual else "")


def summary(
    series: str,
    kind: str,
    onset: int,
    before: float,
    after: float,
    interval: float,
    probability: float,
) -> str:
    """One sentence on a change."""
    return Said(series, kind, onset, before, after, interval, probability).sentence()


def _said(row: Row) -> Said:
    facts = (row.onset, row.before, row.after, row.interval, row.probability, row.turns or 0.0)
    return Said(row.series, row.kind, *facts, row.unusual, row.related or ())


def _silence(row: Row) -> str:
    name, size = _span(row.interval)
    count = f"{row.interval / size:.2g}"
    pace = f"; it reports every {name if count == '1' else f'{count} {name}s'}"
    return (
        f"{row.series} has sent nothing since {rfc3339(row.onset)}{pace if row.interval else ''}."
    )


def view(row: Row, public_url: str) -> dict[str, Any]:
    said = None if row.kind == "no_data" else _said(row)
    good_news = "Good news: " if row.tone == "pleasure" else ""
    return {
        "id": row.id,
        "series": row.series,
        "kind": row.kind,
        "status": row.status,
        "tone": row.tone,
        "summary": good_news + said.sentence() if said else _silence(row),
        "onset": rfc3339(row.onset),
        "detected_at": rfc3339(row.detected_at),
        "probability": row.probability,
        "magnitude": said and said.magnitude,
        "before": row.before,
        "after": row.after,
        "interval": row.interval,
        "rate": said and said.rate(),
        "unusual": row.unusual,
        "related": row.related or [],
        "incident": row.incident,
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
