"""Classify cells and columns by what they hold: numbers, dates, times of day, text or nothing."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from app.ingest import numbers
from app.ingest.times import timestamps

# The kinds of cell. A DATE may include a time of day. A missing-value marker is EMPTY.
NUMBER, DATE, TIME_OF_DAY, TEXT, EMPTY = "number", "date", "clock", "text", "empty"


def normalize_cell(cell: str) -> str:
    """Put a cell in a form that can be compared: lower case, and "1" for "1.0" or "1,0"."""
    text = cell.strip().lower()
    if not (text.isascii() and text.isdigit()) and any(map(str.isdigit, text[:2])):
        number = timestamps.as_number(unicodedata.normalize("NFKC", text))
        return str(int(number)) if number is not None and number == int(number) else text
    return text


def nearly_all(cells: list[str], predicate: Callable[[str], bool]) -> bool:
    """Whether the normalised cells satisfy `predicate`. Missing values are ignored.

    One cell in twenty may fail, which allows for a stray line such as a total.
    """
    counts = Counter(cells[:500])
    filled = sum(n for cell, n in counts.items() if not numbers.is_missing(cell))
    allowed_failures = filled // 20
    for cell, n in counts.items():
        if (
            not predicate(normalize_cell(cell))
            and not numbers.is_missing(cell)
            and (allowed_failures := allowed_failures - n) < 0
        ):
            return False
    return filled > 0


def are_integers(cells: list[str], minimum: int = 0, maximum: int = 10**18) -> bool:
    return nearly_all(
        cells,
        lambda c: c.isascii() and c.isdigit() and len(c) < 19 and minimum <= int(c) <= maximum,
    )


def cell_kind(cell: str) -> str:
    return _classify_cached(cell) if len(cell) < 100 else _classify(cell)


def _classify(cell: str) -> str:
    if numbers.decimal_style(cell) is not None:
        return NUMBER
    if numbers.is_missing(cell):
        return EMPTY
    if timestamps.is_time_of_day(cell):
        return TIME_OF_DAY
    return DATE if timestamps.looks_like_date(cell) else TEXT


_classify_cached = lru_cache(maxsize=4096, typed=True)(_classify)


def column_kind(cells: list[str]) -> str:
    """Return the most common kind in a sample of the cells that are not missing."""
    filled = [cell for cell in cells if cell[:1].isdigit() or not numbers.is_missing(cell)]
    counts = Counter(map(cell_kind, filled[:: max(len(filled) // 20, 1)]))
    return max(counts, key=lambda kind: (counts[kind], kind != TEXT), default=EMPTY)


class ColumnSample(NamedTuple):
    """A sample of a table's data, column by column."""

    names: list[str]
    normalized_names: list[str]  # see `field_names.normalize`; empty where the file gives no name
    kinds: list[str]
    cells: list[list[str]]
    header_texts: list[str]  # all the header's text above each column, with units and formats
