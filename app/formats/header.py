"""Finding a table's header, and refusing the shapes that would be read as nonsense."""

import re
from collections import Counter

from app.formats import numbers
from app.formats.grids import Line, is_comment
from app.formats.parsed import Notes, quoted
from app.formats.vocabulary import (
    DATE,
    EMPTY,
    NUMBER,
    SERIES_NAMES,
    TEXT,
    TIME_NAMES,
    VALUE_NAMES,
    columns_of,
    commonest,
    kind_of,
    plain,
)
from store.errors import Refused


def check_shape(sample: list[Line]) -> None:
    if not sample:
        raise Refused("there is no data: the file is empty")
    kinds = [[kind_of(cell) for cell in line.cells[:50]] for line in (*sample[:5], sample[-1])]
    if (
        len(sample) == 1
        and len(kinds[0]) > 2
        and kinds[0][0] == TEXT
        and kinds[0].count(TEXT) > 1
        and NUMBER in kinds[0]
    ):
        raise Refused(
            "the table is all on one line; curl's -d strips line ends, so use --data-binary"
        )
    for line, own in zip(sample[:5], kinds, strict=False):
        if own.count(DATE) > max(len(own) / 2, 2) and DATE not in kinds[-1]:
            raise Refused(f"the times run across line {line.number}; transpose the table")


def title_of(line: Line) -> str:
    """A line's words, less what differs between the pages of one report."""
    return re.sub(r"(?i)\b(page|seite|p[aá]gina)\b.*", "", " ".join(line.cells)).strip()


def find_header(sample: list[Line], notes: Notes) -> tuple[Line | None, int]:
    """The header, and how many lines of the sample come before the data."""
    body = sample[len(sample) // 2 :]
    width = Counter(len(line.cells) for line in body).most_common(1)[0][0]
    kinds = [commonest(column) for column in columns_of(body, width)]

    def is_data(line: Line) -> bool:
        pairs = [
            (k, kind_of(c))
            for k, c in zip(kinds, line.cells, strict=False)
            if k not in (TEXT, EMPTY)
        ]
        fits = all(seen in (wanted, EMPTY) for wanted, seen in pairs)
        return fits and any(seen != EMPTY for _, seen in pairs) and 2 * len(line.cells) > width

    def merit(line: Line) -> tuple[bool, bool, int]:
        names = [plain(cell) for cell in line.cells]
        words = sum(kind_of(cell) == TEXT for cell in line.cells)
        is_known = any(name in TIME_NAMES + SERIES_NAMES + VALUE_NAMES for name in names)
        return sum(map(bool, names)) + 1 >= width, is_known, words

    start = next((i for i, line in enumerate(sample[:100]) if is_data(line)), 1)
    worded = [line for line in sample[:start] if merit(line)[2] and 2 * len(line.cells) >= width]
    # A line with a date where the data has dates is a bad row, not a header.
    worded = [
        x
        for x in worded
        if not any(k == DATE == kind_of(c) for k, c in zip(kinds, x.cells, strict=False))
    ]
    header = max(worded, key=merit, default=None)
    first = sample.index(header) + 1 if header else 0
    while first < start and not any(kind_of(c) in (NUMBER, DATE) for c in sample[first].cells):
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
