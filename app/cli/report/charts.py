"""Strip charts on a shared axis. Lines are stretched SVG and labels HTML, so any width fits."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element
from zoneinfo import ZoneInfo

import numpy as np

from app.cli.loading import LoadedSeries
from app.cli.report.markup import Child, tag
from models.arrays import Floats, Ints
from models.downsampling import extreme_indexes, gap_indexes
from store.alerts.summaries import format_pair
from store.clock import DAY, HOUR, to_datetime

WIDTH, HEIGHT, COLUMNS, TICKS = 2000, 200, 450, 5
_INSTANT = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z")


class Axis(NamedTuple):
    """Places are times, or row numbers in a file that has none."""

    zone: ZoneInfo | None

    def positions(self, series: LoadedSeries) -> Ints:
        return series.times if self.zone else series.rows

    def label(self, position: int, time_format: str = "%Y-%m-%d %H:%M:%S") -> str:
        if not self.zone:
            return f"row {position:,}"
        return to_datetime(position).astimezone(self.zone).strftime(time_format)

    def localised(self, sentence: str) -> str:
        """With its times as the charts have them."""

        def local(found: re.Match[str]) -> str:
            return f"{datetime.fromisoformat(found[0]).astimezone(self.zone):%Y-%m-%d %H:%M:%S}"

        return _INSTANT.sub(local, sentence)

    def ticks(self, start: int, end: int) -> Element:
        span = end - start
        form = "%Y-%m-%d" if span > 20 * DAY else "%b %d %H:%M" if span > HOUR else "%H:%M:%S"
        places = (start + span * i // (TICKS - 1) for i in range(TICKS))
        return tag(
            ".strip", tag("span"), tag(".ticks", (tag("span", self.label(p, form)) for p in places))
        )


class AlertBand(NamedTuple):
    onset: int
    detected: int
    priority: str
    title: str


def _line(x: Floats, y: Floats, breaks: Ints) -> str:
    """Each piece begins with a dot, so that a lone reading shows."""
    points = [f"{a:.0f} {b:.0f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    starts = [0, *(breaks + 1).tolist()]
    pieces = (points[a:b] for a, b in zip(starts, [*starts[1:], len(points)], strict=True))
    return "".join(f"M{piece[0]}L{' '.join(piece)}" for piece in pieces if piece)


def strip_chart(
    name: Child,
    positions: Ints,
    values: Floats,
    span: tuple[int, int],
    bands: Sequence[AlertBand],
    limits: Sequence[float] = (),
) -> Element:
    start, end = span
    at = slice(*positions.searchsorted([start, end + 1]))
    positions, values, scale = positions[at], values[at], WIDTH / max(end - start, 1)
    drawn, labels = [], ("", "")
    for mark in bands:
        x, wide = (mark.onset - start) * scale, max((mark.detected - mark.onset) * scale, 4)
        size = {"x": f"{x:.0f}", "width": f"{wide:.0f}", "height": str(HEIGHT)}
        drawn.append(tag(f"rect.{mark.priority}", tag("title", mark.title), **size))
    if len(values):
        kept = extreme_indexes(positions, COLUMNS, values, np.zeros(len(values)))
        low, high = float(values.min()), float(values.max())

        def height(value: Floats) -> Floats:  # halved, so that no difference overflows
            share = (value / 2 - low / 2) / (high / 2 - low / 2) if high > low else value * 0 + 0.5
            return HEIGHT * (0.95 - 0.9 * share)

        near = np.array([limit for limit in limits if low <= limit <= high])
        drawn += [tag("path.limit", d=f"M0 {y:.0f}H{WIDTH}") for y in height(near).tolist()]
        line = _line(
            (positions[kept] - start) * scale, height(values[kept]), gap_indexes(positions, kept)
        )
        drawn.append(tag("path", d=line))
        labels = (
            format_pair(high, low) if abs(high / 2 - low / 2) < 1e300 else (f"{high:g}", f"{low:g}")
        )
    plot = tag("svg", drawn, viewBox=f"0 0 {WIDTH} {HEIGHT}", preserveAspectRatio="none")
    scale_labels = tag(".scale", (tag("span", label) for label in labels))
    return tag(".strip", tag(".name", name), tag(".plot", plot, scale_labels))
