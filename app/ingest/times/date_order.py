"""Whether 03/04/05 has its day, month or year first: the order in which time runs evenly."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import pairwise
from operator import attrgetter
from statistics import median
from typing import NamedTuple

from app.ingest.parsed import InvalidValue, Notes, quoted
from app.ingest.read_options import option_hint
from app.ingest.times import timestamps
from store.clock import DAY, to_datetime
from store.errors import Refused

# After a weekday or a clock, if one comes first.
_NUMERIC_DATE = re.compile(
    r"\s*(?:[A-Za-z]+\.?,? )?(?:\d\d?:[\d:.]+(?: [AaPp][Mm])?,? )?"
    r"(\d\d?[-/. ]\d\d?[-/. ](\d{4}|\d\d))(?![\d:])",
    re.ASCII,
)
_HEADER_PATTERNS = {"dmy": r"[dtj]{1,2}\Wm{1,2}\W[yja]{2}", "mdy": r"m{1,2}\Wd{1,2}\Wy{2}"}
_HEADER_PATTERNS["ymd"] = r"[yj]{2}\Wm{1,2}\W[dt]{1,2}"
_DESCRIPTIONS = {
    "dmy": "day first, year last",
    "mdy": "month first, year last",
    "ymd": "year first",
}
_ENOUGH_DAYS = 40  # more than a month's, so every order has had to carry

# The first and last row of each day, in the file's order. A row is the cells of its time.
Days = dict[str, list[list[str]]]
Parse = Callable[[list[str], str], int]


class _Fit(NamedTuple):
    """How time runs from day to day under one order."""

    invalid_days: int  # days that do not exist
    reversals: int  # steps against the file's direction
    long_gaps: int  # gaps far longer than its usual
    span: int
    is_monthly: bool  # every date is a month's first or last


def needs_order(cell: str) -> bool:
    return bool(_NUMERIC_DATE.match(cell))


def _measure_fit(days: Days, order: str, parse: Parse) -> _Fit:
    spans = []
    for rows in days.values():
        with suppress(InvalidValue):
            spans.append(sorted(parse(row, order) for row in rows))
    if not spans:
        return _Fit(len(days), 0, 0, 0, False)
    ups = sum(a < b for a, b in pairwise(spans))
    turns = min(ups, len(spans) - 1 - ups)
    spans.sort()
    gaps = [b[0] - a[1] for a, b in pairwise(spans)]
    lengths = [last - first for first, last in spans]
    longest = 2 * max(lengths) if median(lengths) else 4 * median(gaps or [0])
    # Among a few dates with no clock, a long gap is chance.
    breaks = sum(gap > longest for gap in gaps) if median(lengths) or len(gaps) > 12 else 0
    is_by_months = all(1 in (to_datetime(t).day, to_datetime(t + DAY).day) for t, _ in spans)
    return _Fit(len(days) - len(spans), turns, breaks, spans[-1][1] - spans[0][0], is_by_months)


def _is_year_first(first: _Fit, last: _Fit, days: int) -> bool:
    """Read from the wrong end, a day passes for a year, and time leaps or turns."""
    if days in (first.invalid_days, last.invalid_days):
        return first.invalid_days < days
    if first.invalid_days > last.invalid_days or first.reversals > last.reversals:
        return False
    is_straighter = first.reversals == 0 < last.reversals and first.span <= 1.1 * last.span
    return is_straighter or (2 * first.span < last.span and not last.is_monthly)


def _collect_days(rows: Iterable[list[str]]) -> tuple[Days, set[str]]:
    """The file's days until there are enough to judge by, and the orders that they prove."""
    days: Days = {}
    proven: set[str] = set()
    for count, row in enumerate(rows):
        if not (found := _NUMERIC_DATE.match(row[0]) if row else None):
            continue
        if found[1] in days:
            days[found[1]][1] = row
        else:
            days[found[1]] = [row, row]
            proven.update(filter(None, [timestamps.proven_date_order(found[1])]))
        is_settled = len(found[2]) == 4 or len(days) > _ENOUGH_DAYS or proven == {"mdy"}
        if proven and is_settled and count >= 1000:
            break
    return days, proven


def choose(rows: Iterable[list[str]], parse: Parse, header_text: str, notes: Notes) -> str | None:
    """`said` is what the header says of the dates, which settles only what they leave open."""
    days, proven = _collect_days(rows)
    mend = option_hint("date_order", "dmy", "mdy", "ymd")
    if len(proven) > 1:
        raise Refused(f"some dates are day first and some month first; mend them or set {mend}")
    if not days:
        return None
    date = next(iter(days))
    told = next((o for o, p in _HEADER_PATTERNS.items() if re.search(p, header_text.lower())), None)
    runs = {order: _measure_fit(days, order, parse) for order in sorted(proven) or ("dmy", "mdy")}
    if all(run.invalid_days == len(days) for run in runs.values()) and re.search(r"\d{4}", date):
        return None  # the rows will each say what is wrong
    least = min(run[:3] for run in runs.values())
    best = [order for order, run in runs.items() if run[:3] == least]
    doubt = ""
    if not re.search(r"\d{4}", date):
        first, last = (
            _measure_fit(days, "ymd", parse),
            min(map(runs.__getitem__, best), key=attrgetter("span")),
        )
        is_open = not first.invalid_days and not first.reversals and first.span <= 1.1 * last.span
        if _is_year_first(first, last, len(days)) or (is_open and told == "ymd"):
            best = ["ymd"]
        elif is_open and told not in best:
            doubt = f"; {quoted(date)} could also be year first, which {mend} settles"
    if len(best) > 1:
        if told in best:
            best = [told]
        elif "." not in date and (twofold := [d for d in days if _is_ambiguous(d)]):
            raise Refused(
                "no date in the file has a day over 12, and time runs as evenly either way, so "
                f"{timestamps.AmbiguousDate(days[twofold[0]][0][0])}"
            )
    notes.add(f"dates were read {_DESCRIPTIONS[best[0]]}{doubt}")
    return best[0]


def _is_ambiguous(date: str) -> bool:
    first, second, _ = map(int, re.findall(r"\d+", date))
    return first != second
