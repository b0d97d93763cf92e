"""Find the time zone that a table states once for all its times, in its header or above it."""

import re
from contextlib import suppress

from app.ingest.times import timestamps
from store.clock import HOUR, MINUTE
from store.settings.overrides import validate_timezone

_UTC_OFFSET = re.compile(
    r"(?:UTC|GMT|Utc|(?<![A-Za-z])(?:utc|gmt)|(?:utc|gmt)(?![a-z]))"
    r"(?:\s*([+\u2212-])\s*(\d\d?)(?:[:.]?([0-5]\d))?(?!\d))?"
)
_IANA_NAME = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}")
_ZONE_SETTING = re.compile(
    r"(?i)^\W*(?:(?:all )?times (?:are|in)|time ?_?zone|zeitzone|utc ?_?offset)\b(.*)"
)


def _fixed_offset(text: str) -> int | None:
    if not (found := _UTC_OFFSET.search(text)):
        return None
    sign, hours, minutes = found.groups("0")
    offset = int(hours) * HOUR + int(minutes) * MINUTE
    return None if offset > 14 * HOUR else offset if sign == "+" else -offset


def _iana_zone(text: str) -> str | None:
    for name in _IANA_NAME.findall(text):
        with suppress(ValueError):
            return validate_timezone(name)
    return None


def _abbreviation_offset(text: str) -> int | None:
    """Return the offset of the text's only abbreviation. "CET/CEST" has no single offset."""
    names = set(re.findall(r"(?<![A-Za-z])[A-Z]{1,3}[TZ](?![A-Za-z])", text))
    return (
        timestamps.zone_offset(min(names))
        if len(names) == 1 and timestamps.is_zone(min(names))
        else None
    )


def find(header: str, titles: list[list[str]], chosen: str | None) -> str | int | None:
    """Return a zone's name, or a fixed offset from UTC in microseconds, or None.

    `header` is the text above the time columns, `titles` has the lines above the table, and
    `chosen` is the user's option. A zone name or an offset in the header takes priority over
    `chosen`.
    """
    settings = [
        found[1] for cells in titles if (found := _ZONE_SETTING.match(" ".join(cells)[:200]))
    ]
    setting = settings[0] if settings else ""
    ranked = (
        *(_iana_zone(header), _fixed_offset(header), chosen, _abbreviation_offset(header)),
        *(_iana_zone(setting), _fixed_offset(setting), _abbreviation_offset(setting)),
    )
    return next((zone for zone in ranked if zone is not None), None)


def format_offset(offset: int) -> str:
    hours, minutes = divmod(abs(offset) // MINUTE, 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"
