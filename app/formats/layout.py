"""Working out, from a table's first lines, what each column holds."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from app.formats import labels, times
from app.formats.grids import Line, is_comment
from app.formats.header import check_shape, find_header, title_of
from app.formats.parsed import Notes, Options, option, quoted
from app.formats.vocabulary import (
    CLOCK,
    DATE,
    EMPTY,
    NUMBER,
    QUALITY,
    SERIES_NAMES,
    TEXT,
    TIME_NAMES,
    VALUE_NAMES,
    columns_of,
    commonest,
    kind_of,
    plain,
    words_in,
)
from store.errors import Refused

_LOOSE_TIME_NAMES = words_in("year month day quarter week period t step elapsed 年")
_INDEX_NAMES = ("", *words_in("index idx id no nr row rownumber unnamed0"))
_CALENDAR_PARTS = words_in("year month day hour minute second")
_HOUR_NAMES = words_in("hour hr hourending he hourbeginning stunde hora heure")
# OPC DA's codes. Other systems write 0 for good, so these count only beside a good one of OPC's.
_OPC_BAD, _OPC_GOOD = frozenset(map(str, range(0, 36, 4))), {"192", "216"}
_OPC_QUALITIES = _OPC_BAD | _OPC_GOOD | {"64", "68", "80", "84", "88", "100"}


@dataclass
class Layout:
    names: list[str]
    header: list[str]
    first_line: int
    titles: set[str]  # of the lines before the data
    time: list[int] = field(default_factory=list)  # a date and its clock's parts, or year, month...
    is_in_parts: bool = False  # year, month...
    series: list[int] = field(default_factory=list)
    numbered: list[int] = field(default_factory=list)  # those whose cells need the column's name
    values: list[int] = field(default_factory=list)
    quality: dict[int, int] = field(default_factory=dict)  # by value column
    bad_codes: frozenset[str] = frozenset()

    def check_repeated_header(self, line: Line, previous: Line | None) -> None:
        """A report repeats its header on each page. Anything else is another table."""
        mend = "split the file there"
        if " ".join(line.cells).split() != " ".join(self.header).split():
            raise Refused(f"line {line.number} is a header with other columns; {mend}")
        is_unnamed = not self.series and plain(self.names[self.values[0]]) in VALUE_NAMES
        if previous and is_unnamed and len(self.titles) > 1:  # so a title may be what names it
            kinds, title = list(map(kind_of, previous.cells)), title_of(previous)
            if kinds[0] == TEXT and DATE not in kinds and title not in self.titles:
                raise Refused(
                    f"line {previous.number}, {quoted(title)}, begins another series' table; "
                    f"{mend}, or give each row its tag"
                )


def _column(names: list[str], name: str, option_name: str) -> int:
    if name not in names:
        raise Refused(f"{option_name}: there is no {quoted(name)} among {quoted(', '.join(names))}")
    return names.index(name)


def _calendar_parts(words: list[str], kinds: list[str]) -> list[int]:
    parts = list(map(words.index, takewhile(words.__contains__, _CALENDAR_PARTS)))
    return parts if len(parts) > 1 and DATE not in kinds else []


def _find_date(words: list[str], kinds: list[str]) -> list[int]:
    dates = [i for i, kind in enumerate(kinds) if kind == DATE]
    others = [(i, word) for i, word in enumerate(words) if kinds[i] != CLOCK]
    named = [i for i, word in others if word in TIME_NAMES]
    stamped = [i for i, word in others if word.startswith(("timestamp", "epoch", "unix"))]
    loose = [0] if words[0] in _LOOSE_TIME_NAMES and kinds[0] == NUMBER else []
    years = [i for i, word in others if word == "year" and kinds[i] == NUMBER]
    return ([i for i in named if i in dates] or dates or named or stamped or loose or years)[:1]


def _find_clock(
    date: int, words: list[str], kinds: list[str], columns: list[list[str]]
) -> list[int]:
    """The columns that give a date its time of day."""

    def holds(i: int, allowed: set[str]) -> bool:
        return {cell.strip().lower().replace(".", "") for cell in columns[i]} <= allowed

    if any(":" in times.MIDNIGHT.sub("", cell.strip()) for cell in columns[date]):
        return []
    if CLOCK in kinds:
        halves = [i for i, kind in enumerate(kinds) if kind == TEXT and holds(i, {"am", "pm", ""})]
        return [kinds.index(CLOCK), *halves[:1]]
    hours = {f"{hour:0{width}}" for hour in range(25) for width in (1, 2)}
    found = [i for i, word in enumerate(words) if word in _HOUR_NAMES and holds(i, hours)][:1]
    return [*found, words.index("minute")] if found and "minute" in words else found


def _is_row_number(word: str, cells: list[str]) -> bool:
    if word not in _INDEX_NAMES or not all(
        c.isascii() and c.isdigit() and len(c) < 19 for c in cells
    ):
        return False
    return (
        len({int(b) - int(a) for a, b in pairwise(cells)}) == 1
        and abs(int(cells[1]) - int(cells[0])) == 1
    )


def find(sample: list[Line], options: Options, notes: Notes) -> Layout:
    check_shape(sample)
    header, first = find_header(sample, notes)
    data = [line for line in sample[first:] if not is_comment(line)]
    if not data:
        raise Refused("there is no data: expected JSON, or a table with a column of numbers")
    given = [cell.strip() for cell in header.cells] if header else []
    if given:
        given[0] = given[0].lstrip("\ufeff").removeprefix("# ")
    usual = Counter(len(line.cells) for line in data).most_common(1)[0][0]
    width = len(given) or usual
    columns = columns_of(data, width)
    kinds = [commonest(column) for column in columns]
    names = [name or f"column {i + 1}" for i, name in enumerate(given or [""] * width)]
    words = [plain(name) for name in given or [""] * width]
    titles = set(map(title_of, sample[:first]))
    layout = Layout(names, header.cells if header else [], data[0].number, titles)
    if options.time_column is not None:
        layout.time = [_column(names, options.time_column, "time_column")]
    elif parts := _calendar_parts(words, kinds):
        layout.time, layout.is_in_parts = parts, True
    elif date := _find_date(words, kinds):
        layout.time = date + _find_clock(date[0], words, kinds, columns)
    if not layout.time and not words[0] and width > 1:
        stamps = [times.as_number(cell) for cell in columns[0]]
        if all(n is not None and n > 1e9 for n in stamps):
            layout.time = [0]

    free = [i for i in range(width) if i not in layout.time]
    qualities = [
        i
        for i in free
        if QUALITY.search(words[i])
        and (
            kinds[i] != NUMBER
            or (len(free) > 1 and {c.strip() for c in columns[i]} <= _OPC_QUALITIES | {""})
        )
    ]
    free = [i for i in free if i not in qualities]
    if options.series_column is None:
        layout.series = labels.find(words, kinds, columns, layout.time, free)
        layout.numbered = [
            i for i in layout.series if kinds[i] == NUMBER and words[i] not in SERIES_NAMES
        ]
    elif options.series_column:
        chosen = options.series_column
        wanted = [chosen] if chosen in names else chosen.split(",")
        layout.series = [_column(names, name, "series_column") for name in wanted]
    if unusual := [names[i] for i in layout.series if words[i] not in SERIES_NAMES]:
        mend = option("series_column", "NAME")
        notes.add(f"rows were split into series by {quoted(', '.join(unusual))}; see {mend}")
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
            if _OPC_GOOD.intersection(map(str.strip, columns[i])):
                layout.bad_codes = _OPC_BAD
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
