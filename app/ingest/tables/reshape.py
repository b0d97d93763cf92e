"""Tables with a row a day and a column for each time of day, or a row a year and one a month.

Exports in which every tag has a time column of its own: several tables side by side.
"""

import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

from app.ingest.field_names import TIME_NAMES, is_identifier, normalize
from app.ingest.parsed import Notes, Parsed, quoted
from app.ingest.read_options import ReadOptions, option_hint
from app.ingest.tables.cell_types import DATE, NUMBER, TEXT, are_integers, cell_kind, column_kind
from app.ingest.tables.grid import Grid, Line, is_comment, to_columns
from app.ingest.tables.table_reader import TableReader, read_sample
from app.ingest.times import timestamps
from store.errors import Refused

_MIN_TIME_COLUMNS = 4
_NUMBERED_PERIOD = re.compile(
    r"(?i)(?:h|hh|hr|he|hour|stunde|hora|q|qh|period|interval|slot|(p|sp|tp)|)[ _]?(\d\d?)h?"
)
_CLOCK_IN_NAME = re.compile(
    r"(?i)([^\d]*)(\d\d?)((?::\d\d){0,2})( ?[ap]m)?(?: ?(?:\W|to|bis) ?\d\d?:[\d:]+)?([^\d]*)"
)


def _clock_columns(names: list[str]) -> dict[int, str]:
    """06:00, 6 AM or 06:00-06:15, each among the same words if any."""
    found, words = {}, set()
    for i, name in enumerate(names):
        if (own := _CLOCK_IN_NAME.fullmatch(name)) and (own[3] or own[4]):
            found[i] = f"{own[2]}{own[3] or ':00'}{own[4] or ''}"
            words.add((own[1], own[5]))
    return found if len(words) == 1 else {}


def _period_columns(names: list[str]) -> dict[int, str]:
    """Hours, half hours or quarters of an hour, counted from 0 or 1."""
    found = {i: own for i, name in enumerate(names) if (own := _NUMBERED_PERIOD.fullmatch(name))}
    counts = [int(own[2]) for own in found.values()]
    if len(counts) == 24 and any(own[1] for own in found.values()):
        return {}  # P1 to P24 are likelier pumps than periods
    if len(counts) not in (24, 48, 96) or counts[0] > 1:
        return {}
    if counts != list(range(counts[0], counts[0] + len(counts))):
        return {}
    starts = (divmod(n * 1440 // len(counts), 60) for n in range(len(counts)))
    return {i: f"{hour:02}:{minute:02}" for i, (hour, minute) in zip(found, starts, strict=True)}


def _month_columns(names: list[str]) -> dict[int, str]:
    found = {
        i: str(month) for i, name in enumerate(names) if (month := timestamps.month_number(name))
    }
    return found if len(set(found.values())) == len(found) == 12 else {}


def _is_date_column(cells: list[str]) -> bool:
    first = timestamps.MIDNIGHT.sub("", cells[0].strip())
    return (cell_kind(first) == DATE and ":" not in first) or timestamps.is_compact_date(first)


def _unpivoted_lines(
    grid: Grid, first: int, header: Line, kept: list[int], across: dict[int, str], names: list[str]
) -> Iterator[Line]:
    yield Line(header.number, names)
    for line in grid.lines():
        if line.number >= first and line.cells != header.cells and not is_comment(line):
            cells = line.cells + [""] * (max(*kept, *across) + 1 - len(line.cells))
            own = [cells[i] for i in kept]
            yield from (Line(line.number, [*own, when, cells[i]]) for i, when in across.items())


def unpivot(
    grid: Grid, header: Line, first: int, columns: list[list[str]], notes: Notes
) -> Grid | None:
    """The table with a row for each value, if times run across it. `first` is its first line."""
    names = header.cells
    across, part = _clock_columns(names) or _period_columns(names), "time"
    if len(across) >= _MIN_TIME_COLUMNS:
        dates = [i for i, cells in enumerate(columns) if i not in across and _is_date_column(cells)]
    else:
        across, part = _month_columns(names), "month"
        dates = [0] if across and are_integers(columns[0][:3], 1000, 2200) else []
    if not dates:
        return None
    others = {i: column_kind(columns[i]) for i in range(len(names)) if i not in (*across, dates[0])}
    labels = [i for i, kind in others.items() if kind == TEXT or is_identifier(names[i])]
    for i in [i for i, kind in others.items() if kind == NUMBER and i not in labels]:
        notes.add(f"column {quoted(names[i])} was skipped (not the value)")
    ends = f"{quoted(names[min(across)])} to {quoted(names[max(across)])}"
    notes.add(
        f"the columns {ends} were read as the times of one series, each interval at its start; "
        f"{option_hint('time_column', 'NAME')} keeps them apart"
    )
    date = "year" if part == "month" else f"date {names[dates[0]]}"
    heads = [*(names[i] for i in labels), date, part, "value"]
    lines = partial(_unpivoted_lines, grid, first, header, [*labels, dates[0]], across, heads)
    return grid.with_lines(lines)


MAX_SIDE_BY_SIDE_TABLES = 50  # each is a pass over the file
_TIME_NAME_SUFFIXES = ("time", "timestamp", "zeit", "zeitstempel")


def _side_by_side_spans(header: Line, columns: list[list[str]]) -> list[slice]:
    words = [normalize(cell).rstrip("0123456789") for cell in header.cells]
    kinds = [column_kind(column) for column in columns]
    starts = [i for i, kind in enumerate(kinds) if kind == DATE]
    spans = [slice(a, b) for a, b in pairwise([*starts, len(words)])]
    are_times = all(
        words[i] in ("", *TIME_NAMES) or words[i].endswith(_TIME_NAME_SUFFIXES) for i in starts
    )
    fits = starts[:1] == [0] and are_times and all(NUMBER in kinds[span] for span in spans)
    if fits and len(spans) > 1:
        names = [header.cells[i].strip() for i, kind in enumerate(kinds) if kind == NUMBER]
        if len(set(names)) < len(names):
            raise Refused("several tables stand side by side; name each value column for its tag")
    return spans if fits else []


def _lines_in_span(grid: Grid, header: Line, first: int, span: slice) -> Iterator[Line]:
    yield Line(header.number, header.cells[span])
    yield from (
        Line(n, cells[span]) for n, cells in grid.lines() if n >= first and any(cells[span])
    )


class SideBySideReader:
    has_times = True

    def __init__(self, tables: list[TableReader]) -> None:
        self._tables = tables

    def chunks(self) -> Iterator[Parsed]:
        for table in self._tables:
            yield from table.chunks()


def reader_for(
    grid: Grid, options: ReadOptions, notes: Notes, now: int | None
) -> TableReader | SideBySideReader:
    """The grid as it is best read: whole, turned lengthwise, or cut into several."""
    sample, placed = start = read_sample(grid, notes)
    data = sample[placed.data_start :][:20]
    if not placed.line or not data or options.time_column is not None:
        return TableReader(grid, options, notes, now, start)
    header, columns = Line(placed.line.number, placed.names), to_columns(data, len(placed.names))
    if lengthwise := unpivot(grid, header, data[0].number, columns, notes):
        return TableReader(lengthwise, options, notes, now)
    spans = _side_by_side_spans(header, columns)
    if len(spans) < 2:
        return TableReader(grid, options, notes, now, start)
    if len(spans) > MAX_SIDE_BY_SIDE_TABLES or options.series:
        raise Refused(
            f"{len(spans):,} tags have time columns of their own; the limit is {MAX_SIDE_BY_SIDE_TABLES}, "
            "and 1 if `series` is set"
        )
    notes.add("each value column was given the times in the column before it")
    within = partial(_lines_in_span, grid, header, data[0].number)
    parts = (grid.with_lines(partial(within, span)) for span in spans)
    return SideBySideReader([TableReader(part, options, notes, now) for part in parts])
