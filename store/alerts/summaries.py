import math
from collections.abc import Sequence
from typing import NamedTuple

from models.detector.wording import duration
from store.alerts.records import SlopeRate
from store.clock import SECOND, rfc3339

_TIME_UNITS = (
    ("year", 31_556_952),
    ("week", 604_800),
    ("day", 86_400),
    ("hour", 3600),
    ("minute", 60),
)
_RATE_UNITS = {"minute": 60, "hour": 3600, "day": 86_400}


def format_pair(before: float, after: float) -> tuple[str, str]:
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


def _time_unit_for(seconds: float) -> tuple[str, float]:
    """The unit of time that suits this interval."""
    return next(
        ((name, size) for name, size in _TIME_UNITS if seconds >= 0.9 * size), ("second", 1)
    )


class AlertSummary(NamedTuple):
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
    units: str | None = None
    limit: float | None = None  # the one that a slope is heading for
    reaches_at: int | None = None

    @property
    def magnitude(self) -> float:
        return self.after - self.before + self.turns

    def _rate_unit(self) -> tuple[str, float]:
        """The shortest unit of time, and none under the interval, in which the slope passes 1."""
        if self.row is not None:
            return "row", self.interval
        if self.interval > 27 * _RATE_UNITS["day"]:  # monthly figures, or slower
            return _TIME_UNITS[0]
        steepest = max(abs(self.before), abs(self.after)) / self.interval
        fitting = (
            x for x in _RATE_UNITS.items() if x[1] >= max(0.9 * self.interval, 1 / (steepest or 1))
        )
        return next(fitting, ("day", _RATE_UNITS["day"]))

    def rate(self) -> SlopeRate | None:
        """A slope, before and after, in a unit of time that reads well."""
        if self.kind != "slope":
            return None
        name, seconds = self._rate_unit()
        scale = seconds / self.interval
        return {"before": self.before * scale, "after": self.after * scale, "per": name}

    @property
    def onset_text(self) -> str:
        return rfc3339(self.onset) if self.row is None else f"row {self.row}"

    @property
    def verb(self) -> str:
        """What the series did, with no numbers."""
        is_up = self.magnitude > 0
        return {
            "step": "stepped up" if is_up else "stepped down",
            "slope": "turned upward" if is_up else "turned downward",
            "limit": f"passed its {'high' if is_up else 'low'} limit",
            "frozen": "froze",
            "noise": "turned erratic",
            "relation": "left its related series",
            "no_data": "went silent",
            "clock": "jumped back in time",
        }[self.kind]

    def describe_change(self) -> str:
        """What the series did and when, to follow its name."""
        when, units = self.onset_text, f" {self.units}" if self.units else ""
        if rate := self.rate():
            old, new = format_pair(rate["before"], rate["after"])
            return f"changed slope from {old} to {new}{units} per {rate['per']} at {when}"
        old, new = format_pair(self.before, self.after)
        if self.kind == "no_data":
            return f"has sent nothing since {when}"
        if self.kind == "clock":
            return (
                f"is being stamped {duration(self.before - self.after)} before its latest reading, "
                f"which has the time {rfc3339(round(self.before) * SECOND)}. Check its sender's "
                "clock: one of the two is wrong. Until then its readings are examined as late ones"
            )
        if self.kind == "frozen":
            return f"has stayed at {self.after:,.6g}{units} since {when}"
        if self.kind == "limit":
            return f"{self.verb} of {self.before:,.10g}{units} at {when}, reading {self.after:,.7g}"
        if self.kind == "noise":
            return f"turned erratic at {when}, reaching {new}{units} from about {old}"
        if self.kind == "relation":
            *most, last = self.related or ["the rest of its unit"]
            others = f"{', '.join(most)} and {last}" if most else last
            return f"stopped following {others} at {when}, going from {old} to {new}{units}"
        return f"{self.verb} from {old} to {new}{units} at {when}"

    def _detail(self) -> str:
        if self.kind in ("step", "slope"):
            sure = "over 99.9%" if self.probability > 0.999 else f"{self.probability:.1%}"
            return f" (probability {sure})"
        if self.kind == "no_data" and self.interval:
            name, size = _time_unit_for(self.interval)
            count = f"{self.interval / size:.2g}"
            return f"; it reports every {name if count == '1' else f'{count} {name}s'}"
        return ""

    def limit_forecast(self) -> str:
        """When a slope will reach a limit, as a sentence after a space; or nothing."""
        if self.limit is None or self.reaches_at is None:
            return ""
        limit = " ".join(filter(None, (f"{self.limit:,.10g}", self.units)))
        seconds = (self.reaches_at - self.onset) / 1e6
        when = f"{rfc3339(self.reaches_at)}, {duration(seconds)} after it began"
        if self.row is not None:
            when = f"row {self.row + round(seconds / self.interval)}"
        side = "high" if self.after > 0 else "low"
        return f" At this rate it will reach its {side} limit of {limit} at about {when}."

    def sentence(self) -> str:
        unusual = f" That is {self.unusual}." if self.unusual else ""
        return f"{self.series} {self.describe_change()}{self._detail()}.{unusual}{self.limit_forecast()}"


MAX_NAMED_FOLLOWERS = 2  # that a sentence names


def _delay_between(first: AlertSummary, later: AlertSummary) -> str:
    if first.row is not None and later.row is not None:
        return f"{later.row - first.row:,} row{'s' * (later.row - first.row != 1)}"
    return duration((later.onset - first.onset) / 1e6)


def incident_sentence(changes: Sequence[AlertSummary]) -> str:
    """What moved first and what followed. `changes` are in order of onset."""
    first, *followers = {said.series: None for said in changes}
    firsts = {said.series: said for said in reversed(changes)}
    lead, others = firsts[first], [firsts[series] for series in followers]
    if len(changes) == 1:
        return lead.sentence()
    parts = []
    for said in (others or changes[1:])[:MAX_NAMED_FOLLOWERS]:
        when = (
            f"{_delay_between(lead, said)} later" if said.onset > lead.onset else "at the same time"
        )
        parts.append(f"{said.series.rpartition('/')[2] if others else 'it'} {said.verb} {when}")
    if rest := (others or changes[1:])[MAX_NAMED_FOLLOWERS:]:
        noun = "series" if others else f"change{'s' * (len(rest) > 1)}"
        when = (
            f"within {_delay_between(lead, rest[-1])}" if rest[-1].onset > lead.onset else "at once"
        )
        parts.append(f"{len(rest):,} more {noun} followed {when}")
    told = ", ".join(parts[:-1]) + ", and " + parts[-1] if len(parts) > 1 else parts[0]
    ahead = min((s for s in changes if s.reaches_at), key=lambda s: s.reaches_at or 0, default=None)
    name = f" {ahead.series.rpartition('/')[2]} will" if ahead else ""
    outlook = ahead.limit_forecast().replace(" it will", name, 1) if ahead else ""
    return f"{lead.series} {lead.describe_change()}. Then {told}.{outlook}"
