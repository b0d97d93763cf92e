"""Which columns of a table say when a row was observed, and which part of the time each holds."""

import re
from itertools import pairwise

from app.ingest.field_names import TIME_NAMES, mentions_time, word_list
from app.ingest.tables.cell_types import (
    CLOCK,
    DATE,
    NUMBER,
    TEXT,
    ColumnSample,
    are_integers,
    nearly_all,
)
from app.ingest.times import timestamps

# A column for each part, in this order: date, or year, month and day, or year and ordinal;
# clock, or interval, or compact, or hour, minute and second; half; zone; millisecond or fraction.
TimeParts = dict[str, int]

_WEAK_TIME_NAMES = word_list("year month day quarter week period t step elapsed 年")
_PART_NAMES = {
    "year": word_list("year yyyy yy yr jahr año ano année annee 年"),
    "month": word_list("month mm mo mon mth monat mes mois 月"),
    "day": word_list("day dd dy da tag día dia jour 日"),
    "ordinal": word_list("doy dayofyear jday julianday yday day"),
    "hour": word_list("hour hh hr hourending he hourbeginning stunde hora heure 時"),
    "minute": word_list("minute mm mn mi min minuto 分"),
    "second": word_list("second ss sec sekunde segundo seconde 秒"),
    "compact": word_list("hhmm hhmmss hrmn hourminute time zeit uhrzeit hour hora heure"),
}
_PART_RANGES = {
    "year": (0, 2200), "month": (1, 12), "day": (1, 31), "ordinal": (1, 366), "hour": (0, 24),
    "minute": (0, 59), "second": (0, 60), "compact": (0, 240_000),
}  # fmt: skip
CALENDAR_NAMES = word_list("year month day hour minute second doy dayofyear week weekday")
_MILLISECOND_NAMES = word_list("millitm millisecond milliseconds msec")
_PLAUSIBLE_UNIX_TIMES = (946_684_800, 2_208_988_800)  # 2000 to 2040
_PLAUSIBLE_EXCEL_SERIALS = (36_526, 51_136)
INTERVAL = re.compile(
    r"\s*(\d\d?:\d\d(?::\d\d)?)\s*(?:-|\u2013|to|bis)\s*(\d\d?:\d\d(?::\d\d)?)\s*"
)
_TIME_LIKE = re.compile(r"\d:\d\d|\d\d?([-/.])\w{1,3}\1\d\d|^\d{4}-?[wW]\d\d")


def _is_clock_part(table: ColumnSample, parts: TimeParts, i: int) -> bool:
    """After an hour, "mm" may as well be rain, and "min" the least of something."""
    moments = list(zip(*(table.cells[c] for c in parts.values()), strict=True))
    is_plain = (
        table.normalized_names[i] in ("minute", "second", "mn")
        or table.normalized_names[parts["hour"]] == "hh"
    )
    return is_plain or len(set(moments)) < len(moments)


def _add_named_parts(table: ColumnSample, parts: TimeParts, *wanted: str) -> bool:
    """Add columns named for these parts, up to the first that there is none for."""
    count = len(parts)
    for part in wanted:
        named = [i for i, word in enumerate(table.normalized_names) if word in _PART_NAMES[part]]
        fitting = [
            i
            for i in named
            if i not in parts.values()
            and (
                table.normalized_names[i] == part == "month"
                or are_integers(table.cells[i], *_PART_RANGES[part])
            )
        ]
        if not fitting or (
            part in ("minute", "second") and not _is_clock_part(table, parts, fitting[0])
        ):
            break
        parts[part] = fitting[0]
    return len(parts) > count


def _calendar_parts(table: ColumnSample) -> TimeParts:
    parts: TimeParts = {}
    if DATE in table.kinds:
        return {}
    if not any(table.normalized_names):
        return _unnamed_calendar_parts(table)
    _add_named_parts(table, parts, "year", "month", "day")
    if list(parts) == ["year"]:
        _add_named_parts(table, parts, "ordinal")
    return parts if len(parts) > 1 else {}


def _unnamed_calendar_parts(table: ColumnSample) -> TimeParts:
    """Year, month and day lead each row, then as much of a clock as tells the rows apart."""
    parts: TimeParts = {}
    for i, part in enumerate(("year", "month", "day", "hour", "minute", "second")):
        is_needed = i < 3 or len(set(zip(*table.cells[:i], strict=True))) < len(table.cells[0])
        limits = (1900, 2100) if part == "year" else _PART_RANGES[part]
        if i + 1 >= len(table.cells) or not are_integers(table.cells[i], *limits):
            break
        if not is_needed and set(table.cells[i]) - {"0", "00"}:
            break
        parts[part] = i
    return parts if len(parts) >= 3 else {}


def _is_nearly_monotonic(found: list[float]) -> bool:
    ups, downs = (sum(way * (b - a) > 0 for a, b in pairwise(found)) for way in (1, -1))
    return 0 < ups + downs >= 10 * min(ups, downs)


def _as_numbers(cells: list[str]) -> list[float]:
    """The cells, if nearly all are plain numbers."""
    if not nearly_all(cells[:200], lambda code: timestamps.as_number(code) is not None):
        return []
    return [float(n) for n in map(timestamps.as_number, cells[:200]) if n is not None]


def _is_numeric_date(table: ColumnSample, i: int) -> bool:
    """Whether numbers are dates, though their column has no name that is known for one."""
    cells, is_told = table.cells[i], mentions_time(table.names[i])
    if table.kinds[i] != NUMBER or table.kinds.count(NUMBER) < 2:
        return False
    if not any(len(cell) > 4 for cell in cells[:3]) or not (found := _as_numbers(cells)):
        return False
    if i == 0 and not table.normalized_names[0] and min(found) > 1e9:
        return True
    if nearly_all(cells, timestamps.is_compact_date):
        return is_told or i == 0 or _is_nearly_monotonic(found)
    if i == 0 and nearly_all(cells, lambda month: timestamps.is_compact_date(f"{month}01")):
        return len(cells[-1].strip()) == 6 and _is_nearly_monotonic(found)
    scale = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[timestamps.epoch_unit(found[0])]
    is_epoch = (
        _PLAUSIBLE_UNIX_TIMES[0] <= min(found) / scale
        and max(found) / scale <= _PLAUSIBLE_UNIX_TIMES[1]
    )
    is_first = NUMBER not in table.kinds[:i]
    return (
        (is_epoch and (is_told or is_first)) or (_are_excel_serials(found) and is_told)
    ) and _is_nearly_monotonic(found)


def _are_excel_serials(found: list[float]) -> bool:
    return (
        bool(found)
        and _PLAUSIBLE_EXCEL_SERIALS[0] <= min(found)
        and max(found) <= _PLAUSIBLE_EXCEL_SERIALS[1]
    )


def _date_part(table: ColumnSample) -> TimeParts:
    words, kinds = table.normalized_names, table.kinds
    dates = [i for i, kind in enumerate(kinds) if kind == DATE]
    # The start of an export, or the day of a calibration, may stand beside each row's own time.
    dates = [i for i in dates if len(set(table.cells[i])) > 1] or dates
    others = [(i, word) for i, word in enumerate(words) if kinds[i] != CLOCK]
    named = [i for i, word in others if word in TIME_NAMES]
    named.sort(key=lambda i: not timestamps.is_compact_date(table.cells[i][0]))
    stamped = [i for i, word in others if word.startswith(("timestamp", "epoch", "unix"))]
    found = [i for i in named if i in dates] or dates or named or stamped
    found = found or [i for i in range(min(len(words), 20)) if _is_numeric_date(table, i)]
    loose = [0] if words[0] in _WEAK_TIME_NAMES and kinds[0] == NUMBER else []
    years = [i for i, word in others if word == "year" and kinds[i] == NUMBER]
    found = found or loose or years
    return {"date": found[0]} if found else {}


def _contains_only(cells: list[str], allowed: set[str]) -> bool:
    return nearly_all(cells, lambda code: code.replace(".", "") in allowed)


def _add_time_of_day(table: ColumnSample, parts: TimeParts) -> None:
    """The columns that give a date its time of day."""
    if CLOCK in table.kinds:
        clock = table.kinds.index(CLOCK)
        # 06:00-06:15 reads as a time and its zone's offset, but no offset changes with each row.
        ends = {found[2] for found in map(INTERVAL.fullmatch, table.cells[clock]) if found}
        parts["interval" if len(ends) > 2 else "clock"] = clock
    elif not _add_named_parts(table, parts, "hour", "minute", "second"):
        trial = parts.copy()
        days = list(zip(*(table.cells[i] for i in parts.values()), strict=True))
        if len(set(days)) < len(days) and _add_named_parts(table, trial, "compact"):
            parts.update(trial)
    for i, kind in enumerate(table.kinds):
        has_hours = "clock" in parts or "hour" in parts
        if has_hours and kind == TEXT and _contains_only(table.cells[i], {"am", "pm", ""}):
            parts.setdefault("half", i)


def _add_zone_and_fraction(table: ColumnSample, parts: TimeParts) -> None:
    """A column of zones, and one of the parts of a second."""
    when = [table.cells[i] for i in parts.values()]
    if any(re.search(r"(?i):\d\d(?:[.,]\d+)? ?(?:z|utc|[+-]\d[\d:]*)$", c[0]) for c in when):
        return
    for i, kind in enumerate(table.kinds):
        if kind == TEXT and nearly_all(table.cells[i], timestamps.is_zone):
            parts.setdefault("zone", i)
    after = max(i for part, i in parts.items() if part != "zone") + 1
    has_fraction = any(re.search(r":\d\d[.,]\d", cells[0]) for cells in when)
    if has_fraction or table.kinds[after:][:1] != [NUMBER] or table.kinds.count(NUMBER) < 2:
        return
    cells, word = table.cells[after], table.normalized_names[after]
    moments = len(set(zip(*when, strict=True)))
    # "ms" may as well be how long something took.
    is_needed = len(set(cells)) == 1 or moments < len(set(zip(*when, cells, strict=True)))
    if are_integers(cells, 0, 999) and (word in _MILLISECOND_NAMES or (word == "ms" and is_needed)):
        parts["millisecond"] = after
    elif "fract" in table.names[after].lower() and mentions_time(table.names[after]):
        parts["fraction"] = after


def find(table: ColumnSample, chosen: int | None = None) -> TimeParts:
    """`chosen` is the column that the user says holds the time."""
    parts = (_calendar_parts(table) or _date_part(table)) if chosen is None else {"date": chosen}
    if not parts or set(parts) == {"year", "month"}:
        return parts
    dates = table.cells[parts["date"]] if "date" in parts else []
    has_clock = any(":" in timestamps.MIDNIGHT.sub("", cell.strip()) for cell in dates)
    is_number = bool(dates) and table.kinds[parts["date"]] == NUMBER
    is_whole_day = not is_number or are_integers(dates, 10_000, 10**8)
    if not has_clock and is_whole_day and (chosen is None or len(set(dates)) < len(dates)):
        _add_time_of_day(table, parts)
    if has_clock or parts.keys() & {"clock", "interval", "compact", "hour"}:
        _add_zone_and_fraction(table, parts)
    return parts


def evidence_of_times(table: ColumnSample, titles: list[list[str]]) -> str | None:
    """Why a table in which no dates were found seems to hold times all the same."""
    for i, (name, cells) in enumerate(zip(table.names[:50], table.cells, strict=False)):
        if table.kinds[i] == CLOCK:
            return f"column {name!r} holds times of day, but no column holds their dates"
        if table.kinds[i] == TEXT and 2 * sum(bool(_TIME_LIKE.search(c)) for c in cells[:50]) > len(
            cells[:50]
        ):
            return f"column {name!r} seems to hold times, in a form that is not known"
    first = (
        _as_numbers(table.cells[0])
        if len(table.cells) > 1 and not table.normalized_names[0]
        else []
    )
    if _are_excel_serials(first) and _is_nearly_monotonic(first):
        return "the first column may hold Excel's serial dates"
    above = [cell for cells in titles for cell in cells[:10]]
    if any(re.search(r"\d([-/.])\w{1,3}\1\d\d", c) for c in above) and any(
        re.search(r"\d:\d\d", cell) for cell in above
    ):
        return "a date and time stand above the table, but its rows have none of their own"
    return None
