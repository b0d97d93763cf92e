"""Recognise columns that are not measurements: quality codes, row numbers, ids and extra times."""

import re
from collections.abc import Callable
from itertools import pairwise

from app.ingest.field_names import (
    QUALITY_NAME,
    TIME_NAMES,
    is_identifier,
    normalize,
    split_words,
    word_list,
)
from app.ingest.tables.cell_types import (
    EMPTY,
    NUMBER,
    ColumnSample,
    are_integers,
    nearly_all,
    normalize_cell,
)
from app.ingest.tables.time_columns import CALENDAR_NAMES
from app.ingest.times import timestamps

_INDEX_NAMES = ("", *word_list("index idx id no nr row rownumber unnamed0"))
_COUNTING_WORDS = word_list(
    "index idx record rec recno row scan sample seq sequence entry line lfd n sweep reading"
)
_DUPLICATE_TIME_NAME = re.compile(
    r"^(?:timestamp|epoch|unix|elapsed|time(?:ms|s|sec|seconds)?$)|timestamp$"
)
# OPC DA quality codes. Other systems write 0 for good, so the bad codes count as bad only in a
# column that also has one of OPC's good codes.
_OPC_BAD, _OPC_GOOD = frozenset(map(str, range(0, 36, 4))), {"192", "216"}
_OPC_QUALITIES = _OPC_BAD | _OPC_GOOD | {"64", "68", "80", "84", "88", "100"}
_QUALITY_CODE_NAME = (
    r"(?:data)?(?:quality|qual|qualitycode|qualityflag|qualität|qcflag|qc|qf|qa|qn\d?|cd|flag)"
)
_VALIDITY_NAME = r"(?:is)?(?:valid|good|validity|gültig|gültigkeit|validité|validez)"
_VALID_CODES = frozenset(word_list("1 true yes y ok valid good"))
_INVALID_CODES = frozenset(word_list("0 2 3 -1 false no n invalid bad"))


def _name_matches(pattern: str, table: ColumnSample, column: int) -> bool:
    """Whether the column's name matches, alone or joined to the previous column's ("flow_qc")."""
    before = re.escape(table.normalized_names[column - 1]) if column else ""
    return bool(
        re.fullmatch(f"(?:{before})?{pattern}|{pattern}{before}", table.normalized_names[column])
    )


def _distinct_codes(table: ColumnSample, column: int) -> set[str]:
    return set(map(normalize_cell, set(table.cells[column]))) - {""}


def _is_validity(table: ColumnSample, column: int) -> bool:
    is_named = bool(re.search(_VALIDITY_NAME, table.normalized_names[column]))
    return (
        is_named
        and _name_matches(_VALIDITY_NAME, table, column)
        and nearly_all(table.cells[column], (_VALID_CODES | _INVALID_CODES).__contains__)
    )


def is_quality(table: ColumnSample, column: int, has_other_values: bool) -> bool:
    """Whether the column rates the quality of values.

    Unless `has_other_values`, a column of numbers is taken as the measurement itself.
    """
    name, is_number = table.normalized_names[column], table.kinds[column] == NUMBER
    if QUALITY_NAME.search(name) and not is_number:
        return True
    if not has_other_values or not re.search("q|cd|flag|status|valid|good|gültig", name):
        return False
    if _is_validity(table, column) or (
        QUALITY_NAME.search(name) and nearly_all(table.cells[column], _OPC_QUALITIES.__contains__)
    ):
        return True
    are_codes = not is_number or (
        are_integers(table.cells[column]) and len(_distinct_codes(table, column)) <= 4
    )
    return are_codes and _name_matches(_QUALITY_CODE_NAME, table, column)


def applies_to_whole_row(table: ColumnSample, column: int) -> bool:
    """Whether a quality column's name does not refer to one value column."""
    return bool(
        re.fullmatch(f"{_QUALITY_CODE_NAME}|{_VALIDITY_NAME}", table.normalized_names[column])
    )


def bad_codes(table: ColumnSample, column: int) -> frozenset[str]:
    """Return the normalised codes in a quality column that mark a value as bad, besides "Bad"."""
    if _is_validity(table, column):
        return _INVALID_CODES
    return _OPC_BAD if _OPC_GOOD & _distinct_codes(table, column) else frozenset()


def _is_row_number(table: ColumnSample, column: int, time: list[int]) -> bool:
    name, cells = table.names[column], [cell for cell in table.cells[column] if cell.strip()]
    is_index = table.normalized_names[column] in _INDEX_NAMES and (
        column == 0 or bool(table.normalized_names[column]) or name == "#"
    )
    is_named = is_identifier(name) or any(word in _COUNTING_WORDS for word in split_words(name)[:1])
    precedes_time = column == 0 and time[:1] == [1] and len(cells) >= 10
    if not (is_index or is_named or precedes_time) or len(cells) < 2:
        return False
    integers = [
        int(c)
        for c in map(normalize_cell, cells[:300])
        if c.isascii() and c.isdigit() and len(c) < 19
    ]
    steps = [b - a for a, b in pairwise(integers)]
    if len(integers) < 0.9 * len(cells[:300]):
        return False
    # Some steps may differ, because rows were left out or the count started again.
    is_counting = max(steps.count(1), steps.count(-1)) >= 0.9 * len(steps)
    if is_index or is_named:
        is_certain = name.endswith("#") or (is_index and table.normalized_names[column] != "")
        return is_counting or (is_certain and min(steps) > 0)
    return is_counting and min(integers) <= 1


def _is_label(table: ColumnSample, column: int, time: list[int]) -> bool:
    """Whether the column identifies something, as a serial number or a station number does."""
    if table.normalized_names[column] in ("unit", "units", "uom", "result"):
        return table.kinds[column] == EMPTY
    cells = table.cells[column]
    if table.normalized_names[column] == "table":  # InfluxDB's number for a block of rows
        return are_integers(cells)
    middle = normalize_cell(cells[len(cells) // 2])
    is_constant = len(cells) > 2 and nearly_all(cells, middle.__eq__)
    if is_constant and re.fullmatch(r"0\d{4,}", middle) and middle.strip("0"):
        return True
    words = split_words(table.names[column])
    # "NO" is also a gas, and "Batch number" rises. Neither is constant, so neither is a label.
    is_certain = words[-1:] == ["id"] and len(words) > 1
    is_named = is_identifier(table.names[column]) and are_integers(table.cells[column])
    return is_named and (is_certain or is_constant)


def _is_duplicate_time(table: ColumnSample, column: int, time: list[int]) -> bool:
    name, cells = table.normalized_names[column], table.cells[column]
    if not time or table.kinds[column] != NUMBER:
        return False
    if name in CALENDAR_NAMES:
        return are_integers(cells, 0, 2200)
    if name not in TIME_NAMES and not _DUPLICATE_TIME_NAME.search(normalize(table.names[column])):
        return False
    values = [n for n in map(timestamps.as_number, cells[:200]) if n is not None]
    return values in (sorted(values), sorted(values, reverse=True))


_RULES: list[tuple[str, Callable[[ColumnSample, int, list[int]], bool]]] = [
    ("row numbers", _is_row_number),
    ("a label", _is_label),
    ("a second form of the time", _is_duplicate_time),
]


def reason_to_skip(table: ColumnSample, column: int, time: list[int]) -> str | None:
    """Say why a column of numbers is not a measurement, or return None if it may be one."""
    return next((reason for reason, rule in _RULES if rule(table, column, time)), None)
