"""Decide whether dates such as 03/04/05 have the day, the month or the year first.

Each possible order is tried on the file's dates. The order in which time runs most evenly wins.
"""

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

# A date in numbers. A weekday or a time of day may come before it.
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
_ENOUGH_DAYS = 40  # more than a month, so that the month changes at least once

# By date, in the file's order: the first and last row of that day. A row is the cells of its time.
Days = dict[str, list[list[str]]]
Parse = Callable[[list[str], str], int]  # from a row and an order to a time


class _Fit(NamedTuple):
    """How evenly time runs from day to day in one order. The first three fields rank the orders."""

    invalid_days: int  # days that do not exist
    reversals: int  # steps against the file's direction
    long_gaps: int  # gaps far longer than is usual in the file
    span: int  # from the earliest time to the latest
    is_monthly: bool  # every date is the first or last day of a month


def needs_order(cell: str) -> bool:
    return bool(_NUMERIC_DATE.match(cell))


def _measure_fit(days: Days, order: str, parse: Parse) -> _Fit:
    spans = []
    for rows in days.values():
        with suppress(InvalidValue):
            spans.append(sorted(parse(row, order) for row in rows))
    if not spans:
        return _Fit(len(days), 0, 0, 0, False)
    rises = sum(a < b for a, b in pairwise(spans))
    reversals = min(rises, len(spans) - 1 - rises)
    spans.sort()
    gaps = [b[0] - a[1] for a, b in pairwise(spans)]
    lengths = [last - first for first, last in spans]
    longest = 2 * max(lengths) if median(lengths) else 4 * median(gaps or [0])
    # Among a few dates with no time of day, a long gap may be chance.
    long_gaps = sum(gap > longest for gap in gaps) if median(lengths) or len(gaps) > 12 else 0
    is_monthly = all(1 in (to_datetime(t).day, to_datetime(t + DAY).day) for t, _ in spans)
    return _Fit(
        len(days) - len(spans), reversals, long_gaps, spans[-1][1] - spans[0][0], is_monthly
    )


def _is_year_first(year_first: _Fit, year_last: _Fit, days: int) -> bool:
    """Compare the two readings of a two-digit year. In the wrong one, time jumps or reverses."""
    if days in (year_first.invalid_days, year_last.invalid_days):
        return year_first.invalid_days < days
    if (
        year_first.invalid_days > year_last.invalid_days
        or year_first.reversals > year_last.reversals
    ):
        return False
    is_more_even = (
        year_first.reversals == 0 < year_last.reversals and year_first.span <= 1.1 * year_last.span
    )
    return is_more_even or (2 * year_first.span < year_last.span and not year_last.is_monthly)


def _collect_days(rows: Iterable[list[str]]) -> tuple[Days, set[str]]:
    """Collect days until there are enough to decide. Also return the orders that single dates
    prove.
    """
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
        is_enough = len(found[2]) == 4 or len(days) > _ENOUGH_DAYS or proven == {"mdy"}
        if proven and is_enough and count >= 1000:
            break
    return days, proven


def choose(rows: Iterable[list[str]], parse: Parse, header_text: str, notes: Notes) -> str | None:
    """Return "dmy", "mdy" or "ymd", or None if no date can be read. Refuse an ambiguous file.

    A pattern in `header_text`, such as MM/DD/YYYY, decides only what the dates leave open.
    """
    days, proven = _collect_days(rows)
    hint = option_hint("date_order", "dmy", "mdy", "ymd")
    if len(proven) > 1:
        raise Refused(f"some dates are day first and some month first; fix them or set {hint}")
    if not days:
        return None
    date = next(iter(days))
    from_header = next(
        (o for o, p in _HEADER_PATTERNS.items() if re.search(p, header_text.lower())), None
    )
    fits = {order: _measure_fit(days, order, parse) for order in sorted(proven) or ("dmy", "mdy")}
    if all(fit.invalid_days == len(days) for fit in fits.values()) and re.search(r"\d{4}", date):
        return None  # each row will be rejected with its own message
    best_score = min(fit[:3] for fit in fits.values())
    best = [order for order, fit in fits.items() if fit[:3] == best_score]
    caveat = ""
    if not re.search(r"\d{4}", date):
        year_first = _measure_fit(days, "ymd", parse)
        year_last = min(map(fits.__getitem__, best), key=attrgetter("span"))
        may_be_year_first = (
            not year_first.invalid_days
            and not year_first.reversals
            and year_first.span <= 1.1 * year_last.span
        )
        if _is_year_first(year_first, year_last, len(days)) or (
            may_be_year_first and from_header == "ymd"
        ):
            best = ["ymd"]
        elif may_be_year_first and from_header not in best:
            caveat = f"; {quoted(date)} could also be year first, so check it or set {hint}"
    if len(best) > 1:
        if from_header in best:
            best = [from_header]
        elif "." not in date and (ambiguous := [d for d in days if _is_ambiguous(d)]):
            raise Refused(
                "no date in the file has a day over 12, and time runs as evenly either way, so "
                f"{timestamps.AmbiguousDate(days[ambiguous[0]][0][0])}"
            )
    notes.add(f"dates were read {_DESCRIPTIONS[best[0]]}{caveat}")
    return best[0]


def _is_ambiguous(date: str) -> bool:
    first, second, _ = map(int, re.findall(r"\d+", date))
    return first != second
