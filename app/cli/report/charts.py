"""Strip charts that share one horizontal axis.

The lines are SVG that stretches to any width. The labels are HTML, so they are not stretched.
"""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple
from xml.etree.ElementTree import Element
from zoneinfo import ZoneInfo

import numpy as np

from app.cli.loading import LoadedSeries
from app.cli.report.markup import Child, tag
from models.arrays import Floats, Ints
from models.detector.wording import format_pair
from models.downsampling import extreme_indexes, gap_indexes
from store.clock import DAY, HOUR, to_datetime

WIDTH, HEIGHT = 2000, 200  # of the SVG coordinate system
COLUMNS = 450  # a line is downsampled to the extremes in each of this many columns
TICKS = 5
_INSTANT = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z")


class Axis(NamedTuple):
    """The horizontal axis. Positions are times, or row numbers if the file has no times."""

    zone: ZoneInfo | None  # None if the file has no times

    def positions(self, series: LoadedSeries) -> Ints:
        return series.times if self.zone else series.rows

    def label(self, position: int, time_format: str = "%Y-%m-%d %H:%M:%S") -> str:
        if not self.zone:
            return f"row {position:,}"
        return to_datetime(position).astimezone(self.zone).strftime(time_format)

    def localised(self, sentence: str) -> str:
        """Rewrite the UTC times in a sentence in the charts' time zone."""

        def local(match: re.Match[str]) -> str:
            return f"{datetime.fromisoformat(match[0]).astimezone(self.zone):%Y-%m-%d %H:%M:%S}"

        return _INSTANT.sub(local, sentence)

    def ticks(self, start: int, end: int) -> Element:
        span = end - start
        if span > 20 * DAY:
            time_format = "%Y-%m-%d"
        else:
            time_format = "%b %d %H:%M" if span > HOUR else "%H:%M:%S"
        positions = (start + span * tick // (TICKS - 1) for tick in range(TICKS))
        labels = (tag("span", self.label(position, time_format)) for position in positions)
        return tag(".strip", tag("span"), tag(".ticks", labels))


class AlertBand(NamedTuple):
    """The shaded area between the positions of an alert's onset and its detection."""

    onset: int
    detected: int
    priority: str
    title: str


def _line(x: Floats, y: Floats, breaks: Ints) -> str:
    """An SVG path that is interrupted after each index in `breaks`.

    Each piece starts with a line of zero length, so that a single observation shows as a dot.
    """
    points = [f"{left:.0f} {top:.0f}" for left, top in zip(x.tolist(), y.tolist(), strict=True)]
    starts = [0, *(breaks + 1).tolist()]
    pieces = (points[start:end] for start, end in pairwise([*starts, len(points)]))
    return "".join(f"M{piece[0]}L{' '.join(piece)}" for piece in pieces if piece)


def strip_chart(
    name: Child,
    positions: Ints,
    values: Floats,
    span: tuple[int, int],
    bands: Sequence[AlertBand],
    limits: Sequence[float] = (),
) -> Element:
    """One series over `span`, with its alerts and any limits that are within its range."""
    start, end = span
    visible = slice(*positions.searchsorted([start, end + 1]))
    positions, values, scale = positions[visible], values[visible], WIDTH / max(end - start, 1)
    shapes, labels = [], ("", "")
    for band in bands:
        x, width = (band.onset - start) * scale, max((band.detected - band.onset) * scale, 4)
        size = {"x": f"{x:.0f}", "width": f"{width:.0f}", "height": str(HEIGHT)}
        shapes.append(tag(f"rect.{band.priority}", tag("title", band.title), **size))
    if len(values):
        kept = extreme_indexes(positions, COLUMNS, values, np.zeros(len(values)))
        low, high = float(values.min()), float(values.max())

        def height(value: Floats) -> Floats:  # values are halved so that no difference overflows
            share = (value / 2 - low / 2) / (high / 2 - low / 2) if high > low else value * 0 + 0.5
            return HEIGHT * (0.95 - 0.9 * share)

        visible_limits = np.array([limit for limit in limits if low <= limit <= high])
        shapes += [
            tag("path.limit", d=f"M0 {y:.0f}H{WIDTH}") for y in height(visible_limits).tolist()
        ]
        line = _line(
            (positions[kept] - start) * scale, height(values[kept]), gap_indexes(positions, kept)
        )
        shapes.append(tag("path", d=line))
        labels = (
            format_pair(high, low) if abs(high / 2 - low / 2) < 1e300 else (f"{high:g}", f"{low:g}")
        )
    plot = tag("svg", shapes, viewBox=f"0 0 {WIDTH} {HEIGHT}", preserveAspectRatio="none")
    scale_labels = tag(".scale", (tag("span", label) for label in labels))
    return tag(".strip", tag(".name", name), tag(".plot", plot, scale_labels))
