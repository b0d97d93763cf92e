"""The one reader. It goes by content, so a wrong or absent Content-Type or file ending is harmless."""

import gzip
import math
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, Protocol, cast

from app.formats import grids, records
from app.formats.parsed import Notes, Options, Parsed
from app.formats.table import Table
from app.formats.text import as_text, find_encoding
from store.errors import Refused

# A table's title may begin with a bracket too, but not with one of these after it.
_JSON = re.compile(r"\s*(?:\{|\[\s*(?:[\[\]{\"]|-?[\d.]+\s*[,\]]|null|true|false|$))")


class Reading(Protocol):
    @property
    def has_times(self) -> bool:
        """If not, the times count seconds from 0 and give only the rows' order."""

    def chunks(self) -> Iterator[Parsed]: ...


def read(
    file: BinaryIO,
    options: Options,
    notes: Notes,
    now: int | None = None,
    most_bytes: float = math.inf,
) -> Reading:
    """Open a seekable file. `now` is given when the rows are bound for the service."""
    if file.read(4) == b"PK\x03\x04":
        return Table(grids.workbook(file, options.sheet, notes, most_bytes), options, notes, now)
    encoding = find_encoding(file, options.encoding, notes)
    text = as_text(file, encoding)
    if not _JSON.match(text.read(4096)):
        return Table(grids.delimited(file, encoding), options, notes, now)
    lines = (line.strip() for line in as_text(file, encoding) if not line.isspace())
    first, second, third = next(lines), next(lines, ""), next(lines, "")
    if not second:
        return records.Records(records.from_document(first), options, notes, now)
    is_closed = any(line[:1] + line[-1:] in ("{}", "[]") for line in (first, second, third))
    if (
        is_closed
        and first != "["
        and not first.endswith(("[", "{"))
        and second[0] not in ',"'
        and (first[0] == "{" or first[-1] == "]")
    ):
        return records.Records(records.from_lines(as_text(file, encoding)), options, notes, now)
    return records.Records(
        records.from_document(as_text(file, encoding).read()), options, notes, now
    )


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """A file that can be read twice, even if it is standard input ("-"), a pipe or gzipped."""
    with ExitStack() as stack:

        def spooled(source: BinaryIO) -> BinaryIO:
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(source, copy)
            return copy

        try:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            file = file if file.seekable() else spooled(file)
            file.seek(0)
            if file.read(2) == b"\x1f\x8b":
                file.seek(0)
                file = spooled(cast(BinaryIO, gzip.GzipFile(fileobj=file)))
        except (OSError, EOFError, zlib.error) as error:
            raise Refused(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
        file.seek(0)
        yield file
