"""Working out, from a table's first lines, where its header is and what each column holds."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from app.formats import numbers, times
from app.formats.grids import Line, is_comment
from app.formats.parsed import Notes, Options, option, quoted
from store.errors import Refused


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


TIME_NAMES = _words(
    "time timestamp datetime date ts ds epoch unixtime timeutc utc localtime zeit "
    "zeitstempel datum "
    "fecha hora heure 日時 時刻 日付 年月日 年月 時間"
)
_LOOSE_TIME_NAMES = _words("year month day quarter week period t step elapsed 年")
SERIES_NAMES = _words(
    "series tag tagname metric key sensor sensorid seriesid tagid uniqueid signal variable name "
    "point channel measurement タグ"
)
VALUE_NAMES = _words("value val reading y wert valor valeur 値")
_INDEX_NAMES = ("", *_words("index idx id no nr row rownumber unnamed0"))
_QUALITY = re.compile(r"(quality|status|qual|flags?|qualitycode|statuscode)$")
_OPC_QUALITIES = {"0", "4", "8", "12", "16", "20", "24", "28", "64", "68", "192", "216", "100"}
_CALENDAR_PARTS = _words("year month day hour minute second")
NUMBER, DATE, CLOCK, TEXT, EMPTY = "number", "date", "clock", "text", "empty"


@dataclass
class Layout:
    names: list[str]
    header: list[str]
    first_line: int
    time: list[int] = field(default_factory=list)  # one column, date and clock, or year, month...
    series: list[int] = field(default_factory=list)
    values: list[int] = field(default_factory=list)
    quality: dict[int, int] = field(default_factory=dict)  # by value column


def plain(name: str) -> str:
    """A header as it is compared: no case, punctuation or bracketed unit."""
    name = re.sub(r"[(\[].{0,40}?[)\]]", "", unicodedata.normalize("NFKC", name[:200]).lower())
    return re.sub(r"[\W_]", "", name)


def _kind(cell: str) -> str:
    if numbers.style_of(cell) is not None:
        return NUMBER
    if numbers.is_missing(cell):
        return EMPTY
    if times.is_clock(cell):
        return CLOCK
    return DATE if times.looks_like_date(cell) else TEXT


def _commonest(cells: list[str]) -> str:
    filled = [cell for cell in cells if not numbers.is_missing(cell)]
    counts = Counter(map(_kind, filled[:: max(len(filled) // 20, 1)]))
    return max(counts, key=lambda kind: (counts[kind], kind != TEXT), default=EMPTY)


def columns_of(lines: list[Line], width: int) -> list[list[str]]:
    padded = (line.cells[:width] + [""] * (width - len(line.cells)) for line in lines)
    return [list(column) for column in zip(*padded, strict=True)] or [[] for _ in range(width)]


def _find_header(sample: list[Line], notes: Notes) -> tuple[Line | None, int]:
    """The header, and how many lines of the sample come before the data."""
    body = sample[len(sample) // 2 :]
    width = Counter(len(line.cells) for line in body).most_common(1)[0][0]
    kinds = [_commonest(column) for column in columns_of(body, width)]

    def is_data(line: Line) -> bool:
        pairs = [
            (k, _kind(c)) for k, c in zip(kinds, line.cells, strict=False) if k not in (TEXT, EMPTY)
        ]
        fits = all(seen in (wanted, EMPTY) for wanted, seen in pairs)
        return fits and any(seen != EMPTY for _, seen in pairs) and 2 * len(line.cells) > width

    def merit(line: Line) -> tuple[bool, bool, int]:
        names = [plain(cell) for cell in line.cells]
        words = sum(_kind(cell) == TEXT for cell in line.cells)
        is_known = any(name in TIME_NAMES + SERIES_NAMES + VALUE_NAMES for name in names)
        return sum(map(bool, names)) + 1 >= width, is_known, words

    start = next((i for i, line in enumerate(sample[:100]) if is_data(line)), 1)
    worded = [line for line in sample[:start] if merit(line)[2] and 2 * len(line.cells) >= width]
    # A line with a date where the data has dates is a bad row, not a header.
    worded = [
        x
        for x in worded
        if not any(k == DATE == _kind(c) for k, c in zip(kinds, x.cells, strict=False))
    ]
    header = max(worded, key=merit, default=None)
    first = sample.index(header) + 1 if header else 0
    while first < start and not any(_kind(c) in (NUMBER, DATE) for c in sample[first].cells):
        if width == 1 and numbers.is_missing(sample[first].cells[0]):
            break
        first += 1
    for line in sample[:first]:
        if line is not header and not is_comment(line) and not line.cells[0].startswith("sep="):
            notes.add(
                f"line {line.number} was skipped as a title or units: "
                f"{quoted(' '.join(line.cells))}"
            )
    return header, first


def _find_time(names: list[str], kinds: list[str], chosen: str | None) -> list[int]:
    words = [plain(name) for name in names]
    dates, clocks = ([i for i, kind in enumerate(kinds) if kind == k] for k in (DATE, CLOCK))
    if chosen is not None:
        if chosen not in names:
            raise Refused(
                f"time_column: there is no {quoted(chosen)} among {quoted(', '.join(names))}"
            )
        return [names.index(chosen)]
    parts = []
    for part in _CALENDAR_PARTS:
        if part not in words:
            break
        parts.append(words.index(part))
    if len(parts) > 1 and not dates:
        return parts
    named = [i for i, word in enumerate(words) if word in TIME_NAMES and i not in clocks]
    stamped = [i for i, word in enumerate(words) if word.startswith(("timestamp", "epoch", "unix"))]
    loose = [
        i for i, word in enumerate(words[:1]) if word in _LOOSE_TIME_NAMES and kinds[0] == NUMBER
    ]
    years = [i for i, word in enumerate(words) if word == "year" and kinds[i] == NUMBER]
    found = [i for i in named if i in dates] or dates or named or stamped or loose or years
    return [found[0], *clocks[:1]] if found else []


def _is_row_number(word: str, cells: list[str]) -> bool:
    if word not in _INDEX_NAMES or not all(
        c.isascii() and c.isdigit() and len(c) < 19 for c in cells
    ):
        return False
    return (
        len({int(b) - int(a) for a, b in pairwise(cells)}) == 1
        and abs(int(cells[1]) - int(cells[0])) == 1
    )


def _series_columns(
    layout: Layout, kinds: list[str], columns: list[list[str]], free: list[int]
) -> list[int]:
    """The column named for series, and any other text that tells apart rows of the same time."""
    words = [plain(name) for name in layout.names]
    has_value = any(word in VALUE_NAMES for word in words)
    named = [i for i in free if words[i] in SERIES_NAMES and (kinds[i] == TEXT or has_value)]
    chosen = sorted(named, key=lambda i: SERIES_NAMES.index(words[i]))[:1]
    if not layout.time:
        return chosen

    def distinct(key_columns: list[int]) -> int:
        return len(set(zip(*(columns[i] for i in layout.time + key_columns), strict=True)))

    for i in [i for i in free if i not in chosen and (kinds[i] == TEXT or i in named)][:20]:
        repeats = len(set(columns[i])) < len(columns[i]) or len(columns[i]) < 10
        if repeats and distinct([*chosen, i]) >= 1.25 * distinct(chosen):
            chosen.append(i)
    return sorted(chosen)


def find(sample: list[Line], options: Options, notes: Notes) -> Layout:
    if not sample:
        raise Refused("there is no data: the file is empty")
    header, first = _find_header(sample, notes)
    data = [line for line in sample[first:] if not is_comment(line)]
    if not data:
        raise Refused("there is no data: expected JSON, or a table with a column of numbers")
    given = [cell.strip() for cell in header.cells] if header else []
    if given:
        given[0] = given[0].lstrip("\ufeff").removeprefix("# ")
    usual = Counter(len(line.cells) for line in data).most_common(1)[0][0]
    width = len(given) or usual
    columns = columns_of(data, width)
    kinds = [_commonest(column) for column in columns]
    names = [name or f"column {i + 1}" for i, name in enumerate(given or [""] * width)]
    words = [plain(name) for name in given or [""] * width]
    layout = Layout(names, header.cells if header else [], data[0].number)
    layout.time = _find_time(names, kinds, options.time_column)
    if not layout.time and not words[0] and width > 1:
        stamps = [times.as_number(cell) for cell in columns[0]]
        if all(n is not None and n > 1e9 for n in stamps):
            layout.time = [0]

    free = [i for i in range(width) if i not in layout.time]
    qualities = [
        i
        for i in free
        if _QUALITY.search(words[i])
        and (
            kinds[i] != NUMBER
            or (len(free) > 1 and {c.strip() for c in columns[i]} <= _OPC_QUALITIES | {""})
        )
    ]
    free = [i for i in free if i not in qualities]
    layout.series = _series_columns(layout, kinds, columns, free)
    numeric = [
        i
        for i in free
        if i not in layout.series
        and (kinds[i] == NUMBER or (kinds[i] == EMPTY and words[i]) or words[i] in VALUE_NAMES)
        and not (width > 1 and (header or i == 0) and _is_row_number(words[i], columns[i]))
    ]
    named = [i for i in numeric if words[i] in VALUE_NAMES]
    layout.values = named[:1] if layout.series and named else numeric
    if not layout.values:
        raise Refused(f"no column holds numbers; the columns are {quoted(', '.join(names))}")
    if not header and len(layout.values) == 1:
        names[layout.values[0]] = "value"
    if twice := [name for name, n in Counter(names[i] for i in layout.values).items() if n > 1]:
        raise Refused(f"two columns are named {quoted(twice[0])}; rename one")
    if options.series and (layout.series or len(layout.values) > 1):
        mend = option("unit", "NAME")
        raise Refused(f"series: the file has several series or names its own; use {mend} instead")
    for i in qualities:
        if len(layout.values) == 1 or i - 1 in layout.values:
            layout.quality[i - 1 if i - 1 in layout.values else layout.values[0]] = i
    used = {*layout.time, *layout.series, *layout.values}
    for i in range(width):
        if i not in used and (words[i] or kinds[i] != EMPTY):
            why = (
                "quality"
                if i in qualities
                else "not the value"
                if kinds[i] == NUMBER
                else "not numbers"
            )
            notes.add(f"column {quoted(names[i])} was skipped ({why})")
    return layout
