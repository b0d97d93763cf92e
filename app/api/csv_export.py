"""CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Any


def _escape_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@", "'")):
        return "'" + value
    return value


def as_csv(columns: list[str], pages: Iterable[list[dict[str, Any]]]) -> Iterator[bytes]:
    """Yield the header, and then the lines of each page of items."""

    def lines(rows: Iterable[Iterable[Any]]) -> bytes:
        text = io.StringIO()
        # Without quotes, a spreadsheet that splits on semicolons would start a cell inside a name.
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
        return text.getvalue().encode()

    # The byte order mark tells Excel that the text is UTF-8.
    yield ("\ufeff" + ",".join(columns) + "\r\n").encode()
    for page in pages:
        yield lines([_escape_cell(item[name]) for name in columns] for item in page)
