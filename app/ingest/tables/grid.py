"""Delimited text and workbooks as grids of cells that can be gone through more than once."""

import re
from collections.abc import Callable, Iterator
from itertools import count
from operator import itemgetter
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from app.ingest.parsed import Notes
from models.arrays import Ints

MAX_COLUMNS = 20_000
BLOCK_LINES = 64  # lines that are looked over together; most need no closer look
COMMENT_START = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|[,;\t])|//")


class Line(NamedTuple):
    number: int
    cells: list[str]


class FlatRows(NamedTuple):
    """Lines that are all as wide, as one list of cells."""

    line_numbers: range
    cells: list[str]

    def line(self, index: int) -> Line:
        width, number = len(self.cells) // len(self.line_numbers), self.line_numbers[index]
        start = (number - self.line_numbers[0]) * width
        return Line(number, self.cells[start : start + width])


class Grid(NamedTuple):
    lines: Callable[[], Iterator[Line]]  # those that are not empty
    delimiter: str
    has_header: bool = False  # the format itself says that the first line names the columns
    serial_shift: int = 0  # days to add to a serial date, for a workbook that counts from 1904
    # The same lines, but quicker: in pages, wherever they are plain and have this many cells.
    flat_rows: Callable[[int], Iterator[FlatRows | Iterator[Line]]] | None = None

    def with_lines(self, lines: Callable[[], Iterator[Line]]) -> "Grid":
        """With other lines, of which the first names the columns."""
        return self._replace(lines=lines, has_header=True, flat_rows=None)


def may_contain_comment(rows: list[list[str]]) -> bool:
    starts = "\n" + "\n".join(map(itemgetter(0), rows))
    return "\n#" in starts or "\n//" in starts


def is_comment(line: Line) -> bool:
    return bool(COMMENT_START.match(line.cells[0]))


def workbook(file: BinaryIO, sheet: str | None, notes: Notes, most_bytes: float) -> Grid:
    from app.ingest.tables import (
        xlsx,  # openpyxl is slow to import, and most processes never need it
    )

    return xlsx.read_grid(file, sheet, notes, most_bytes)


def to_columns(lines: list[Line], width: int) -> list[list[str]]:
    padded = (line.cells[:width] + [""] * (width - len(line.cells)) for line in lines)
    return [list(column) for column in zip(*padded, strict=True)] or [[] for _ in range(width)]


def distinct_rows(columns: list[list[str]]) -> tuple[list[tuple[str, ...]], Ints]:
    """In order of first mention; and each row's place among them."""
    rows: list[Any] = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
    places = dict(zip(dict.fromkeys(rows), count()))
    distinct = list(zip(places)) if len(columns) == 1 else list(places)
    return distinct, np.fromiter(map(places.__getitem__, rows), np.int64, len(rows))
