"""Columns of numbers that measure nothing: row numbers, identities, quality, the time again."""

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
# OPC DA's codes. Other systems write 0 for good, so these count only beside a good one of OPC's.
_OPC_BAD, _OPC_GOOD = frozenset(map(str, range(0, 36, 4))), {"192", "216"}
_OPC_QUALITIES = _OPC_BAD | _OPC_GOOD | {"64", "68", "80", "84", "88", "100"}
_QUALITY_CODE_NAME = (
    r"(?:data)?(?:quality|qual|qualitycode|qualityflag|qualität|qcflag|qc|qf|qa|qn\d?|cd|flag)"
)
_VALIDITY_NAME = r"(?:is)?(?:valid|good|validity|gültig|gültigkeit|validité|validez)"
_VALID_CODES = frozenset(word_list("1 true yes y ok valid good"))
_INVALID_CODES = frozenset(word_list("0 2 3 -1 false no n invalid bad"))


def _name_matches(pattern: str, table: ColumnSample, i: int) -> bool:
    """By this name alone, or by it and the name of the column before."""
    before = re.escape(table.normalized_names[i - 1]) if i else ""
    return bool(
        re.fullmatch(f"(?:{before})?{pattern}|{pattern}{before}", table.normalized_names[i])
    )


def _distinct_codes(table: ColumnSample, i: int) -> set[str]:
    return set(map(normalize_cell, set(table.cells[i]))) - {""}


def _is_validity(table: ColumnSample, i: int) -> bool:
    is_named = bool(re.search(_VALIDITY_NAME, table.normalized_names[i]))
    return (
        is_named
        and _name_matches(_VALIDITY_NAME, table, i)
        and nearly_all(table.cells[i], (_VALID_CODES | _INVALID_CODES).__contains__)
    )


def is_quality(table: ColumnSample, column: int, has_other_values: bool) -> bool:
    word, is_number = table.normalized_names[column], table.kinds[column] == NUMBER
    if QUALITY_NAME.search(word) and not is_number:
        return True
    if not has_other_values or not re.search("q|cd|flag|status|valid|good|gültig", word):
        return False
    if _is_validity(table, column) or (
        QUALITY_NAME.search(word) and nearly_all(table.cells[column], _OPC_QUALITIES.__contains__)
    ):
        return True
    are_codes = not is_number or (
        are_integers(table.cells[column]) and len(_distinct_codes(table, column)) <= 4
    )
    return are_codes and _name_matches(_QUALITY_CODE_NAME, table, column)


def applies_to_whole_row(table: ColumnSample, column: int) -> bool:
    """Whether a quality column's name is not tied to one value's."""
    return bool(
        re.fullmatch(f"{_QUALITY_CODE_NAME}|{_VALIDITY_NAME}", table.normalized_names[column])
    )


def bad_codes(table: ColumnSample, column: int) -> frozenset[str]:
    """The cells of a quality column, in lower case, that condemn a value besides `Bad`."""
    if _is_validity(table, column):
        return _INVALID_CODES
    return _OPC_BAD if _OPC_GOOD & _distinct_codes(table, column) else frozenset()


def _is_row_number(table: ColumnSample, i: int, time: list[int]) -> bool:
    name, cells = table.names[i], [cell for cell in table.cells[i] if cell.strip()]
    is_index = table.normalized_names[i] in _INDEX_NAMES and (
        i == 0 or bool(table.normalized_names[i]) or name == "#"
    )
    is_named = is_identifier(name) or any(word in _COUNTING_WORDS for word in split_words(name)[:1])
    leads = i == 0 and time[:1] == [1] and len(cells) >= 10
    if not (is_index or is_named or leads) or len(cells) < 2:
        return False
    whole = [
        int(c)
        for c in map(normalize_cell, cells[:300])
        if c.isascii() and c.isdigit() and len(c) < 19
    ]
    steps = [b - a for a, b in pairwise(whole)]
    if len(whole) < 0.9 * len(cells[:300]):
        return False
    # Rows may have been left out, or the count begun again.
    is_counting = max(steps.count(1), steps.count(-1)) >= 0.9 * len(steps)
    if is_index or is_named:
        is_sure = name.endswith("#") or (is_index and table.normalized_names[i] != "")
        return is_counting or (is_sure and min(steps) > 0)
    return is_counting and min(whole) <= 1


def _is_label(table: ColumnSample, i: int, time: list[int]) -> bool:
    if table.normalized_names[i] in ("unit", "units", "uom", "result"):
        return table.kinds[i] == EMPTY
    cells = table.cells[i]
    if table.normalized_names[i] == "table":  # the number of the block that a row is in
        return are_integers(cells)
    middle = normalize_cell(cells[len(cells) // 2])
    is_steady = len(cells) > 2 and nearly_all(cells, middle.__eq__)
    if is_steady and re.fullmatch(r"0\d{4,}", middle) and middle.strip("0"):
        return True
    own = split_words(table.names[i])
    # "NO" is also a gas, and "Batch number" goes up; but neither stays the same.
    is_sure = own[-1:] == ["id"] and len(own) > 1
    is_named = is_identifier(table.names[i]) and are_integers(table.cells[i])
    return is_named and (is_sure or is_steady)


def _is_duplicate_time(table: ColumnSample, i: int, time: list[int]) -> bool:
    word, cells = table.normalized_names[i], table.cells[i]
    if not time or table.kinds[i] != NUMBER:
        return False
    if word in CALENDAR_NAMES:
        return are_integers(cells, 0, 2200)
    if word not in TIME_NAMES and not _DUPLICATE_TIME_NAME.search(normalize(table.names[i])):
        return False
    found = [n for n in map(timestamps.as_number, cells[:200]) if n is not None]
    return found in (sorted(found), sorted(found, reverse=True))


_RULES: list[tuple[str, Callable[[ColumnSample, int, list[int]], bool]]] = [
    ("row numbers", _is_row_number),
    ("a label", _is_label),
    ("the time again", _is_duplicate_time),
]


def reason_to_skip(table: ColumnSample, column: int, time: list[int]) -> str | None:
    return next((why for why, rule in _RULES if rule(table, column, time)), None)
