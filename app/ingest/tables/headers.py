"""Locate a table's header and first data line, and refuse shapes that would be misread."""

import re
from typing import NamedTuple

from app.ingest import numbers
from app.ingest.field_names import TIME_NAMES, normalize
from app.ingest.parsed import Notes, quoted
from app.ingest.tables import data_block
from app.ingest.tables.cell_types import DATE, NUMBER, TEXT, cell_kind
from app.ingest.tables.data_block import DataBlock
from app.ingest.tables.grid import Line, is_comment
from app.ingest.tables.header_candidates import UNIT_OR_TYPE, HeaderCandidates
from store.errors import Refused


class Header(NamedTuple):
    line: Line | None  # the line that gave most of the names; None if there is no header
    names: list[str]  # one for each column, perhaps combined from several lines
    texts: list[str]  # all the header's text above each column
    data_start: int  # how many lines of the sample come before the data


def check_shape(sample: list[Line]) -> None:
    """Refuse a file that is empty, has lost its line ends, or has a column for each date."""
    if not sample:
        raise Refused("there is no data: the file is empty")
    kinds = [[cell_kind(cell) for cell in line.cells[:50]] for line in (*sample[:5], sample[-1])]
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
    for line, line_kinds in zip(sample[:5], kinds, strict=False):
        if line_kinds.count(DATE) > max(len(line_kinds) / 2, 2) and DATE not in kinds[-1]:
            raise Refused(f"the times run across line {line.number}; transpose the table")


def title_text(line: Line) -> str:
    """Return a line's text without its page number, which differs between a report's pages."""
    return re.sub(r"(?i)\b(page|seite|p[aá]gina)\b.*", "", " ".join(line.cells)).strip()


def _check_header_separator(line: Line, block: DataBlock) -> None:
    """Refuse a line that would be the header if it had the same delimiter as the data."""
    words = re.split(r"[,;|\t]", " ".join(line.cells).strip())
    if len(words) == len(block.kinds) > 1 and any(normalize(word) in TIME_NAMES for word in words):
        raise Refused(
            f"line {line.number} looks like the header, but is not separated as the data is; "
            "give both the same separator"
        )


def _is_meant_as_data(line: Line, block: DataBlock) -> bool:
    """Whether a line below the header was meant as data, even if it is invalid."""
    if block.time_column is not None:
        cell = "".join(line.cells[block.time_column : block.time_column + 1]).strip()
        return cell[:1].isdigit() and not UNIT_OR_TYPE.fullmatch(cell[:80])
    kinds = [cell_kind(cell) for cell in line.cells[:50]]
    is_gap = len(block.kinds) == 1 and numbers.is_missing(line.cells[0])
    return is_gap or (not is_comment(line) and (NUMBER in kinds or DATE in kinds))


def locate(sample: list[Line], notes: Notes, is_first_line: bool = False) -> Header:
    """`is_first_line` is true if the file format says that the first line is the header."""
    if is_first_line:
        names = [cell.strip() for cell in sample[0].cells]
        return Header(sample[0], names, names, 1)
    block = data_block.find(sample)
    candidates = HeaderCandidates(sample, block)
    main = candidates.best_line()
    first = 0 if main is None else main + 1
    if main is None and block.is_data_line(sample[min(block.start, len(sample) - 1)]):
        first = block.start if len(block.kinds) > 1 else 0
    end = block.start if first <= block.start else block.run_start
    while first < end and not _is_meant_as_data(sample[first], block):
        first += 1
    if main is None and 0 < first <= len(sample):
        _check_header_separator(sample[first - 1], block)
    skipped = [
        line
        for i, line in enumerate(sample[:first])
        if i != main and not is_comment(line) and not line.cells[0].startswith("sep=")
    ]
    if skipped:
        number, text = skipped[0].number, quoted(" ".join(skipped[0].cells).strip())
        notes.add(
            f"line {number} was skipped as a title or units: {text}"
            if len(skipped) == 1
            else f"{len(skipped)} lines from {number} to {skipped[-1].number} were skipped "
            f"as titles or units; the first is {text}"
        )
    if main is None:
        return Header(None, [], [], first)
    return Header(sample[main], *candidates.column_names(main), first)
