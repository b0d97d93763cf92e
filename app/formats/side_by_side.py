"""Exports in which every tag has a time column of its own: several tables side by side."""

from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise

from app.formats.grids import Grid, Line
from app.formats.header import find_header
from app.formats.parsed import Notes, Options, Parsed
from app.formats.table import Table
from app.formats.vocabulary import DATE, NUMBER, TIME_NAMES, columns_of, commonest, plain
from store.errors import Refused

MOST_TABLES = 50  # each is a pass over the file
_ENDINGS = ("time", "timestamp", "zeit", "zeitstempel")


def _spans(grid: Grid) -> list[slice]:
    sample = list(islice(grid.lines(), 20))
    header, first = find_header(sample, Notes()) if sample else (None, 0)
    if not header:
        return []
    words = [plain(cell).rstrip("0123456789") for cell in header.cells]
    kinds = [commonest(column) for column in columns_of(sample[first:], len(words))]
    starts = [i for i, kind in enumerate(kinds) if kind == DATE]
    spans = [slice(a, b) for a, b in pairwise([*starts, len(words)])]
    are_times = all(words[i] in ("", *TIME_NAMES) or words[i].endswith(_ENDINGS) for i in starts)
    fits = starts[:1] == [0] and are_times and all(NUMBER in kinds[span] for span in spans)
    if fits and len(spans) > 1:
        names = [header.cells[i].strip() for i, kind in enumerate(kinds) if kind == NUMBER]
        if len(set(names)) < len(names):
            raise Refused("several tables stand side by side; name each value column for its tag")
    return spans if fits else []


def _within(grid: Grid, span: slice) -> Iterator[Line]:
    return (Line(n, cells[span]) for n, cells in grid.lines() if any(cells[span]))


class SideBySide:
    has_times = True

    def __init__(self, tables: list[Table]) -> None:
        self._tables = tables

    def chunks(self) -> Iterator[Parsed]:
        for table in self._tables:
            yield from table.chunks()


def tables(grid: Grid, options: Options, notes: Notes, now: int | None) -> Table | SideBySide:
    spans = _spans(grid) if options.time_column is None else []
    if len(spans) < 2:
        return Table(grid, options, notes, now)
    if len(spans) > MOST_TABLES or options.series:
        raise Refused(
            f"{len(spans):,} tags have time columns of their own; the limit is {MOST_TABLES}, "
            "and 1 if `series` is set"
        )
    notes.add("each value column was given the times in the column before it")
    parts = (Grid(partial(_within, grid, span), grid.delimiter) for span in spans)
    return SideBySide([Table(part, options, notes, now) for part in parts])
