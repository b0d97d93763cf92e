"""Released functions of the file and protocol readers that the product no longer uses."""

from app.ingest.key_template import KeyTemplate
from app.ingest.parsed import Notes, Parsed
from app.ingest.prometheus import remote_write
from app.ingest.tables import headers
from app.ingest.tables.grid import Line


def find_header(sample: list[Line], notes: Notes) -> tuple[Line | None, int]:
    """Return the header's names as one line, and how many lines come before the data."""
    header = headers.locate(sample, notes)
    return header.line and Line(header.line.number, header.names), header.data_start


def parse_remote_write(
    body: bytes, template: KeyTemplate, most_bytes: int, most: int
) -> tuple[Parsed, set[str]]:
    """Return the observations, and the keys whose metric is named like a counter."""
    parsed, names, *_ = remote_write.decode(body, template, most_bytes, most)
    suffixes = remote_write.COUNTER_SUFFIXES
    return parsed, {key for key, name in names.items() if name.endswith(suffixes)}
