import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat, takewhile
from operator import attrgetter, itemgetter
from typing import BinaryIO

from app.ingest import numbers
from app.ingest.tables.grid import BLOCK_LINES, COMMENT_START, MAX_COLUMNS, FlatRows, Grid, Line
from app.ingest.text_encoding import as_text
from store.errors import Refused, TooLarge

READ_CHARACTERS = 2**16  # characters
_IRREGULAR_LINE_START = re.compile(r"\n[\n\x1a #/]")
_BLANK_CHARACTERS, _OPEN_QUOTE_HINT = "\x1a\x00 ", "look for a quote left open"
_DIGIT = re.compile(r"\d")


def _is_number(text: str) -> bool:
    return numbers.decimal_style(text) is not None or numbers.is_missing(text)


def _is_delimiter(mark: str, lines: list[str], body: list[str]) -> bool:
    """Whether most of the data holds `mark`, and not just inside the text of a table of commas."""
    if 2 * sum(mark in line for line in body) <= len(body):
        return False
    first = next(i for i, line in enumerate(lines) if mark in line)
    has_header = not any(map(str.isdigit, lines[first].rpartition(mark)[0][:1]))
    commas = body[-1].count(",")
    is_inside = first and commas and any(x.count(",") == commas for x in lines[:first][-3:])
    return not is_inside or (has_header and lines[first].count(",") != commas)


def _detect_delimiter(sample: list[str]) -> str:
    """The data's, for the lines above it may be written in any way."""
    if declared := re.fullmatch(r'"?sep=([^\w"\n])"?\s*', sample[0]):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "0", line) if '"' in line else line for line in sample]
    with_digits = [line for line in bare if _DIGIT.search(line)] or bare
    leading = [line for line in with_digits if _DIGIT.match(line.lstrip(" \t-+"))]
    likely = leading if 4 * len(leading) > len(with_digits) else with_digits
    body = likely[len(likely) // 2 :][-40:]
    # A comma comes last because it may be a decimal mark or part of a name; the others seldom are.
    for delimiter in "\t;|":
        if _is_delimiter(delimiter, bare, body):
            return delimiter
    above = list(takewhile(lambda line: not _is_number(line), sample)) or sample[:1]
    if "," not in above[-1] and all(map(_is_number, sample[len(above) :])) and sample[len(above) :]:
        return "\t"  # one column, perhaps with decimal commas
    if 2 * sum("," in line for line in body) > len(body):
        return ","
    is_aligned = 2 * sum(len(x.split()) == len(body[0].split()) > 1 for x in body) > len(body)
    return " " if is_aligned and "," not in bare[bare.index(likely[0]) - 1] else ","


def read_grid(file: BinaryIO, encoding: str) -> Grid:
    with as_text(file, encoding) as text:
        filled = (line for line in io.StringIO(text.read(2**20)) if line.strip())
        sample = list(islice((line for line in filled if not COMMENT_START.match(line)), 400))
    delimiter = _detect_delimiter(sample) if sample else ","

    def lines() -> Iterator[Line]:
        return chain.from_iterable(blocks())

    def blocks() -> Iterator[Iterable[Line]]:
        with as_text(file, encoding) as text:
            yield from _csv_blocks(text, delimiter, 0)

    def pages(width: int) -> Iterator[FlatRows | Iterator[Line]]:
        with as_text(file, encoding) as text:
            before = 0
            while page := text.read(READ_CHARACTERS) + text.readline():
                if '"' in page:  # a quoted cell may run on, so the rest is one piece
                    rest = chain(io.StringIO(page), text)
                    yield chain.from_iterable(_csv_blocks(rest, delimiter, before))
                    return
                plain = _split_without_csv(page, delimiter, width, before)
                yield plain or chain.from_iterable(
                    _csv_blocks(io.StringIO(page), delimiter, before)
                )
                before += page.count("\n")

    return Grid(lines, delimiter, flat_rows=pages)


def _split_without_csv(text: str, delimiter: str, width: int, before: int) -> FlatRows | None:
    """If merely cutting it up gives what `csv` would, and no line is empty or a comment."""
    if not (delimiter.isascii() and delimiter != " " and len(text) < csv.field_size_limit()):
        return None
    others = bytes(range(256)).translate(None, f"{delimiter}\n\x00".encode())
    shape, line = (
        text.encode(errors="replace").translate(None, others),
        delimiter * (width - 1) + "\n",
    )
    if shape != line.encode() * (len(shape) // width) or not text.endswith("\n"):
        return None
    if (
        f"{delimiter} " in text
        or _IRREGULAR_LINE_START.search(starts := f"\n{text}")
        or f"\n{delimiter}" in starts
    ):
        return None
    cells = text[:-1].replace("\n", delimiter).split(delimiter)
    return FlatRows(range(before + 1, before + 1 + len(shape) // width), cells)


def _csv_blocks(text: Iterable[str], delimiter: str, before: int) -> Iterator[Iterable[Line]]:
    """`before` is the number of the line that came before this text."""
    reader, last = csv.reader(text, delimiter=delimiter, skipinitialspace=True), before
    ends = map(before.__add__, map(attrgetter("line_num"), repeat(reader)))
    rows = zip(reader, ends, strict=False)
    while True:
        block, failure = list[tuple[list[str], int]](), None
        try:
            block.extend(islice(rows, BLOCK_LINES))
        except csv.Error as error:
            failure = error
        if block:
            yield _number_lines(block, last)
            last = block[-1][1]
        if failure:
            raise Refused(f"line {last + 1}: {failure}; {_OPEN_QUOTE_HINT}")
        if not block:
            return


def _number_lines(block: list[tuple[list[str], int]], last: int) -> Iterable[Line]:
    """From each row's cells and last line, given the line before them all."""
    rows, ends = zip(*block, strict=True)
    is_plain = ends[-1] - last == len(rows) and all(rows) and max(map(len, rows)) <= MAX_COLUMNS
    if is_plain and all(map(str.strip, map(itemgetter(0), rows), repeat(_BLANK_CHARACTERS))):
        return map(tuple.__new__, repeat(Line), zip(ends, rows, strict=True))
    return _number_and_check_lines(block, last)


def _number_and_check_lines(block: list[tuple[list[str], int]], last: int) -> Iterator[Line]:
    for cells, end in block:
        if len(cells) > MAX_COLUMNS:
            raise TooLarge(f"line {last + 1} has over {MAX_COLUMNS:,} columns")
        if end > last + 20:
            raise Refused(
                f"line {last + 1}: a quoted cell runs over more than 20 lines; {_OPEN_QUOTE_HINT}"
            )
        if cells and (cells[0].strip(_BLANK_CHARACTERS) or "".join(cells[1:]).strip()):
            yield Line(last + 1, cells)
        last = end
