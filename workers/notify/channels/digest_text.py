"""A digest as text for people, and shorter versions of it for channels that have little room."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from models.detector.priority import PRIORITIES
from store.alerts.records import DigestEntry, DigestMessage, DigestSection

_HEADINGS: dict[Literal["new", "open", "ended"], str] = {
    "new": "New",
    "open": "Still open",
    "ended": "Ended",
}
_UTC_TIME = re.compile(r"\b\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z")


def longest_first(digest: DigestMessage) -> Iterator[DigestMessage]:
    """The digest, and then versions with one entry fewer each, down to the totals alone.

    The entry that goes is one of the lowest priority, from the longest section that has one.
    """
    yield digest
    while candidates := [
        (PRIORITIES.index(items[-1]["priority"]), -len(items), -place, name)
        for place, name in enumerate(_HEADINGS)
        if (items := digest[name]["items"])
    ]:
        name, digest = min(candidates)[-1], digest.copy()
        digest[name] = {**digest[name], "items": digest[name]["items"][:-1]}
        yield digest


def title_and_lines(unit: str, digest: DigestMessage) -> tuple[str, list[str]]:
    """The title has the totals, because an SMS has room for little else."""
    totals = [f"{digest[name]['total']:,} {text.lower()}" for name, text in _HEADINGS.items()]
    title = f"Digest{f' of {unit}' if unit else ''}: {', '.join(totals)}"
    lines = [f"From {digest['since']} to {digest['until']} ({digest['timezone']})."]
    for name, heading in _HEADINGS.items():
        if digest[name]["total"]:
            lines += ["", *_section_lines(heading, digest[name])]
    if len(lines) == 1:
        lines.append("Nothing happened, and nothing is open.")
    return title, [_with_local_times(line, digest["timezone"]) for line in lines]


def _section_lines(heading: str, section: DigestSection) -> list[str]:
    counts = [f"{count:,} {name}" for name, count in section["priorities"].items() if count]
    lines = [f"{heading} ({', '.join(counts)}):", *map(_entry_line, section["items"])]
    if left_out := section["total"] - len(section["items"]):
        lines.append(f"• {left_out:,}{' more' if section['items'] else ''} on the dashboard")
    return lines


def _entry_line(entry: DigestEntry) -> str:
    labels: list[str] = [entry["priority"]]
    if entry["status"] == "acknowledged":
        person = entry["acknowledged_by"]
        labels.append(f"acknowledged by {person}" if person else "acknowledged")
    if entry["silenced"]:
        labels.append("silenced")
    if entry["resolution"]:
        labels.append(entry["resolution"].replace("_", " "))
    line = f"• [{', '.join(labels)}] {entry['summary']}"
    if others := entry["series"][1:]:
        unnamed = entry["series_count"] - len(entry["series"])
        line += f" Also {', '.join(others)}{f' and {unnamed:,} more series' if unnamed else ''}."
    if entry["alert_count"] > len(entry["series"]):
        line += f" {entry['alert_count']:,} alerts in all."
    return line


def _with_local_times(text: str, timezone: str) -> str:
    def local(match: re.Match[str]) -> str:
        try:
            return (
                f"{datetime.fromisoformat(match[0]).astimezone(ZoneInfo(timezone)):%Y-%m-%d %H:%M}"
            )
        except (ValueError, OverflowError):  # a part of a name that only looks like a time
            return match[0]

    return _UTC_TIME.sub(local, text)
