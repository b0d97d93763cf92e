"""Working out, from a table's first lines, what each column holds."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from app.ingest import numbers
from app.ingest.field_names import SERIES_NAMES, VALUE_NAMES, is_identifier, normalize, split_words
from app.ingest.parsed import Notes, quoted
from app.ingest.read_options import ReadOptions, option_hint
from app.ingest.tables import metadata_columns, series_columns, time_columns
from app.ingest.tables.cell_types import (
    DATE,
    EMPTY,
    NUMBER,
    TEXT,
    ColumnSample,
    cell_kind,
    column_kind,
)
from app.ingest.tables.grid import Grid, Line, is_comment, to_columns
from app.ingest.tables.headers import Header, check_shape, locate, title_text
from store.errors import Refused

_GENERIC_VALUE_NAMES = (*VALUE_NAMES, "state")  # which do not say what was measured
_NAMING_WORDS = ("name", "topic", "parameter", "item")
_LINES_PER_LABEL, _MAX_LABELS_SAMPLED = 50, 8  # lines


@dataclass
class TableLayout:
    names: list[str]
    header: list[str]
    first_line: int
    titles: set[str]  # of the lines before the data
    time: list[int] = field(default_factory=list)  # a date and its clock's parts, or year, month...
    has_calendar_parts: bool = False  # year, month...
    series: list[int] = field(default_factory=list)
    numeric_series: list[int] = field(
        default_factory=list
    )  # those whose cells need the column's name
    values: list[int] = field(default_factory=list)
    quality: dict[int, int] = field(default_factory=dict)  # by value column
    bad_codes: frozenset[str] = frozenset()
    time_parts: list[str] = field(default_factory=list)  # of the time, one for each of its columns
    time_header_text: str = ""  # by the header
    preamble: list[list[str]] = field(default_factory=list)  # the lines before the data
    evidence_of_times: str | None = None  # why it seems to hold times, should none be read

    def check_repeated_header(self, line: Line, previous: Line | None) -> None:
        """A report repeats its header on each page. Anything else is another table."""
        mend = "split the file there"
        if " ".join(line.cells).split() != " ".join(self.header).split():
            raise Refused(f"line {line.number} is a header with other columns; {mend}")
        is_unnamed = not self.series and normalize(self.names[self.values[0]]) in VALUE_NAMES
        if previous and is_unnamed and len(self.titles) > 1:  # so a title may be what names it
            kinds, title = list(map(cell_kind, previous.cells)), title_text(previous)
            if kinds[0] == TEXT and DATE not in kinds and title not in self.titles:
                raise Refused(
                    f"line {previous.number}, {quoted(title)}, begins another series' table; "
                    f"{mend}, or give each row its tag"
                )


def _column_index(names: list[str], name: str, option_name: str) -> int:
    if name not in names:
        raise Refused(f"{option_name}: there is no {quoted(name)} among {quoted(', '.join(names))}")
    return names.index(name)


def _sample_later_labels(lines: Iterator[Line], first: Line, steady: list[int]) -> list[Line]:
    """A few lines from each place where columns that were steady in the sample change."""
    width, found = len(first.cells), list[Line]()
    seen = {tuple(first.cells[i] for i in steady)}
    for line in lines:
        cells = line.cells
        if len(cells) == width and (own := tuple([cells[i] for i in steady])) not in seen:
            seen.add(own)
            if not is_comment(line) and any(numbers.decimal_style(c) is not None for c in cells):
                rest = islice(lines, _LINES_PER_LABEL - 1)
                found += [line, *(x for x in rest if len(x.cells) == width and not is_comment(x))]
            if len(seen) > _MAX_LABELS_SAMPLED:
                break
    return found


def _find_series(
    table: ColumnSample,
    data: list[Line],
    time: list[int],
    free: list[int],
    later: Callable[[], Iterator[Line]] | None,
    is_renamed: bool,
) -> tuple[list[int], list[int]]:
    """The columns that name series, and the labels that are the same all through the file."""
    kinds = [
        TEXT if kind == NUMBER and i in free and _is_numbered_label(table, i) else kind
        for i, kind in enumerate(table.kinds)
    ]
    found = series_columns.find(table.normalized_names, kinds, table.cells, time, free)
    steady = [
        i
        for i in free
        if kinds[i] == TEXT and len(set(table.cells[i])) == 1 and i < len(data[0].cells)
    ]
    # A file in order of series may hold only its first in the sample.
    in_doubt = steady if is_renamed else set(steady) - set(found)
    if later and in_doubt and (more := _sample_later_labels(later(), data[0], steady)):
        cells = to_columns(data[:_LINES_PER_LABEL] + more, len(kinds))
        found = sorted(
            {*found, *series_columns.find(table.normalized_names, kinds, cells, time, free)}
        )
        steady = [i for i in steady if len(set(cells[i])) == 1]
    return found, steady


def _is_numbered_label(table: ColumnSample, i: int) -> bool:
    cells = table.cells[i]
    is_repeated = is_identifier(table.names[i]) and 3 * len(set(cells)) <= len(cells)
    return is_repeated and all(cell.strip().isdigit() for cell in set(cells))


def _find_values(
    table: ColumnSample, layout: TableLayout, free: list[int], why: dict[int, str]
) -> list[int]:
    words, kinds = table.normalized_names, table.kinds
    numeric = [
        i
        for i in free
        if i not in layout.series
        and (kinds[i] == NUMBER or (kinds[i] == EMPTY and words[i]) or words[i] in VALUE_NAMES)
    ]
    if not numeric and layout.series:  # its first series may be one of words
        return [i for i in free if words[i] in _GENERIC_VALUE_NAMES][:1]
    unmeasured = {
        i: reason
        for i in numeric
        if (reason := metadata_columns.reason_to_skip(table, i, layout.time))
    }
    if len(unmeasured) < len(numeric):
        why |= unmeasured
        numeric = [i for i in numeric if i not in unmeasured]
    named = [i for i in numeric if words[i] in VALUE_NAMES]
    return named[:1] if layout.series and named else numeric


def _name_by_label(table: ColumnSample, layout: TableLayout, steady: list[int]) -> None:
    """A lone column called "value" is better known by the one label that says what it is."""
    if not layout.series and [
        table.normalized_names[i] in _GENERIC_VALUE_NAMES for i in layout.values
    ] == [True]:
        naming = [
            i
            for i in steady
            if table.kinds[i] == TEXT
            and "".join(split_words(table.names[i])[-1:]) in ("id", "device", *_NAMING_WORDS)
        ]
        layout.series = naming if len(naming) == 1 else []


def _attach_quality_columns(table: ColumnSample, layout: TableLayout, qualities: list[int]) -> None:
    for i in qualities:
        if len(layout.values) == 1 or (
            len(qualities) == 1 and metadata_columns.applies_to_whole_row(table, i)
        ):
            judged = layout.values
        else:
            judged = [i - 1] if i - 1 in layout.values else []
        for value in judged:
            if (
                value not in layout.quality
                or value == i - 1
                or metadata_columns.bad_codes(table, i)
            ):
                layout.quality[value] = i
        layout.bad_codes |= metadata_columns.bad_codes(table, i) if judged else frozenset()


def _validate(layout: TableLayout, options: ReadOptions) -> None:
    names = layout.names
    if not layout.values:
        raise Refused(f"no column holds numbers; the columns are {quoted(', '.join(names))}")
    if twice := [name for name, n in Counter(names[i] for i in layout.values).items() if n > 1]:
        raise Refused(f"two columns are named {quoted(twice[0])}; rename one")
    if options.series and (layout.series or len(layout.values) > 1):
        mend = option_hint("unit", "NAME")
        raise Refused(f"series: the file has several series or names its own; use {mend} instead")


def _layout_from_header(
    sample: list[Line], header: Header, grid: Grid | None
) -> tuple[TableLayout, ColumnSample, list[Line]]:
    """The layout as far as the header shows it, with the data by column and by line."""
    data = [line for line in sample[header.data_start :] if not is_comment(line)]
    if not data:
        raise Refused("there is no data: expected JSON, or a table with a column of numbers")
    usual = Counter(len(line.cells) for line in data).most_common(1)[0][0]
    heads = header.line.cells if header.line else []
    # Page titles, repeated headers and footnotes say nothing of what the columns hold.
    rows = [x for x in data if 2 * len(x.cells) >= usual and x.cells != heads] or data
    given = header.names or [""] * usual
    if header.line and grid and grid.delimiter == " " and any(given[usual:]):
        raise Refused(
            f"line {header.line.number} has {len(given)} names for {usual} columns; "
            "put quotes round the names that hold spaces"
        )
    cells = to_columns(rows, len(given))
    names = [name or f"column {i + 1}" for i, name in enumerate(given)]
    words, kinds = list(map(normalize, given)), list(map(column_kind, cells))
    above = sample[: header.data_start]
    layout = TableLayout(names, heads, data[0].number, set(map(title_text, above)))
    layout.preamble = [line.cells for line in above if line is not header.line]
    return layout, ColumnSample(names, words, kinds, cells, header.texts or given), rows


def infer(
    sample: list[Line],
    options: ReadOptions,
    notes: Notes,
    grid: Grid | None = None,
    header: Header | None = None,
) -> TableLayout:
    """`grid` is the whole of which `sample` is the start, and `header` its header if known."""
    if header is None:
        check_shape(sample)
        header = locate(sample, notes)
    layout, table, data = _layout_from_header(sample, header, grid)
    names, words, kinds = table.names, table.normalized_names, table.kinds
    if options.time_column != "":
        column = options.time_column
        parts = time_columns.find(
            table, _column_index(names, column, "time_column") if column else None
        )
        layout.time, layout.time_parts = list(parts.values()), list(parts)
        layout.has_calendar_parts = "year" in parts
        layout.time_header_text = " ".join(table.header_texts[i] for i in layout.time)
        if DATE not in kinds:
            layout.evidence_of_times = time_columns.evidence_of_times(table, layout.preamble)

    free = [i for i in range(len(names)) if i not in layout.time]
    has_others = sum(kinds[i] in (NUMBER, EMPTY) for i in free) > 1
    qualities = [
        i for i in free if metadata_columns.is_quality(table, i, has_others or kinds[i] == TEXT)
    ]
    free = [i for i in free if i not in qualities]
    why, steady = dict.fromkeys(qualities, "quality"), list[int]()
    if options.series_column is None:
        later = (lambda: islice(grid.lines(), len(sample), None)) if grid else None
        layout.series, steady = _find_series(
            table, data, layout.time, free, later, bool(options.series)
        )
        layout.numeric_series = [
            i for i in layout.series if kinds[i] == NUMBER and words[i] not in SERIES_NAMES
        ]
    elif chosen := options.series_column:
        wanted = [chosen] if chosen in names else chosen.split(",")
        layout.series = [_column_index(names, name, "series_column") for name in wanted]
    if unusual := [names[i] for i in layout.series if words[i] not in SERIES_NAMES]:
        mend = option_hint("series_column", "NAME")
        notes.add(f"rows were split into series by {quoted(', '.join(unusual))}; see {mend}")
    layout.values = _find_values(table, layout, free, why)
    if not options.series:
        _name_by_label(table, layout, steady)
    elif layout.series and set(layout.series) <= set(steady):
        layout.series = []
    if not layout.header and len(layout.values) == 1:
        names[layout.values[0]] = "value"
    _validate(layout, options)
    _attach_quality_columns(table, layout, qualities)
    used = {*layout.time, *layout.series, *layout.values}
    for i, kind in enumerate(kinds):
        if i not in used and (words[i] or kind != EMPTY):
            reason = why.get(i, "not the value" if kind == NUMBER else "not numbers")
            notes.add(f"column {quoted(names[i])} was skipped ({reason})")
    return layout
