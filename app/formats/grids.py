"""Delimited text and workbooks as grids of cells that can be gone through more than once."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import date, time
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

from app.formats import numbers
from app.formats.parsed import Notes, option, quoted
from app.formats.text import as_text
from store.errors import Refused, TooLarge

MOST_COLUMNS = 20_000
_SHEET_ROWS = 2**20
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|[,;\t])|//")


class Line(NamedTuple):
    number: int
    cells: list[str]


class Grid(NamedTuple):
    lines: Callable[[], Iterator[Line]]  # those that are not empty
    delimiter: str


def _find_delimiter(sample: list[str]) -> str:
    if declared := re.fullmatch(r'"?sep=([^\w"\n])"?\s*', sample[0]):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "x", line) for line in sample]
    # A comma comes last because it may be a decimal mark or part of a name; the others seldom are.
    for delimiter in "\t;|":
        counts = [line.count(delimiter) for line in bare]
        has_header = counts[0] or bare[0].count(",") != bare[-1].count(",") or "," not in bare[0]
        if 2 * sum(map(bool, counts)) > len(counts) and has_header:
            return delimiter
    if "," in bare[0]:
        return ","
    if all(numbers.style_of(line) is not None or numbers.is_missing(line) for line in sample[1:]):
        return "\t"  # one column, perhaps with decimal commas
    if all(len(line.split()) == len(bare[0].split()) > 1 for line in bare) and "," not in bare[-1]:
        return " "
    return ","


def delimited(file: BinaryIO, encoding: str) -> Grid:
    with as_text(file, encoding) as text:
        filled = (line for line in io.StringIO(text.read(2**20)) if line.strip())
        sample = list(islice((line for line in filled if not _COMMENT.match(line)), 60))
    delimiter = _find_delimiter(sample) if sample else ","

    def lines() -> Iterator[Line]:
        with as_text(file, encoding) as text:
            reader, last = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 0
            try:
                for cells in reader:
                    if len(cells) > MOST_COLUMNS:
                        raise TooLarge(f"line {last + 1} has over {MOST_COLUMNS:,} columns")
                    if reader.line_num > last + 20:
                        raise csv.Error("a quoted cell runs over more than 20 lines")
                    if cells and (cells[0].strip("\x1a\x00 ") or "".join(cells[1:]).strip()):
                        yield Line(last + 1, cells)
                    last = reader.line_num
            except csv.Error as error:
                raise Refused(f"line {last + 1}: {error}; look for a quote left open") from None

    return Grid(lines, delimiter)


def is_comment(line: Line) -> bool:
    return bool(_COMMENT.match(line.cells[0]))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return numbers.Exact(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)


def workbook(file: BinaryIO, sheet: str | None, notes: Notes, most_bytes: float) -> Grid:
    import openpyxl  # slow to import, and most processes never see a workbook

    damaged = "this is not a readable .xlsx workbook; save it again as .xlsx or CSV"
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        if unpacked <= most_bytes:
            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except Exception:  # openpyxl has no error type of its own
        raise Refused(damaged) from None
    if unpacked > most_bytes:
        raise TooLarge(
            f"the workbook unpacks to over {most_bytes:,.0f} bytes; use `algedonic send`"
        )

    def lines_of(name: str) -> Iterator[Line]:
        try:
            book[name].reset_dimensions()  # the size that a sheet declares is often wrong
            for number, values in enumerate(islice(book[name].values, _SHEET_ROWS), 1):
                if any(cells := [_cell(value) for value in values]):
                    yield Line(number, cells)
        except Exception:
            raise Refused(damaged) from None

    names = [each.title for each in book.worksheets]
    if sheet is not None and sheet not in names:
        raise Refused(f"sheet: there is no {quoted(sheet)}; the workbook has {', '.join(names)}")
    with_data = [
        name
        for name in names
        if sum(
            any(numbers.style_of(c) is not None for c in x.cells)
            for x in islice(lines_of(name), 50)
        )
    ]
    if not (chosen := sheet or next(iter(with_data), None)):
        raise Refused("no sheet of the workbook holds any numbers")
    if sheet is None and len(names) > 1:
        notes.add(
            f"only the sheet {quoted(chosen)} was read; {option('sheet', 'NAME')} reads another"
        )
    return Grid(lambda: lines_of(chosen), "")
