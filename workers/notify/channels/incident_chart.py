"""An incident's first series on one time axis, as a PNG."""

import io
from collections.abc import Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from models.arrays import Floats, Ints
from models.downsampling import extreme_indexes
from store.alerts.summaries import format_pair
from store.clock import to_datetime

WIDTH, STRIP_HEIGHT, MARGIN, SCALE_WIDTH, LINE_HEIGHT = 1400, 220, 24, 150, 40  # pixels
TEXT_COLOR, LABEL_COLOR, BORDER_COLOR, LINE_COLOR, ONSET_COLOR = (
    "#16202e",
    "#566275",
    "#dde2e9",
    "#1d62c9",
    "#c4301c",
)


class Strip(NamedTuple):
    name: str
    times: Ints
    values: Floats
    onsets: Sequence[int]


def draw(strips: Sequence[Strip], zone: str) -> bytes:
    """Each strip has at least one observation."""
    start = min(int(strip.times[0]) for strip in strips)
    end = max(max(int(strip.times[-1]) for strip in strips), start + 1)
    image = Image.new("RGB", (WIDTH, len(strips) * STRIP_HEIGHT + LINE_HEIGHT + MARGIN), "white")
    pen, font, right = ImageDraw.Draw(image), ImageFont.load_default(24), WIDTH - SCALE_WIDTH

    def across(times: Ints) -> list[float]:
        return (MARGIN + (times - start) / (end - start) * (right - MARGIN)).tolist()

    for place, (name, times, values, onsets) in enumerate(strips):
        top, bottom = place * STRIP_HEIGHT + LINE_HEIGHT + MARGIN // 2, (place + 1) * STRIP_HEIGHT
        pen.text((MARGIN, top - 6), name, TEXT_COLOR, font, "ld")
        pen.rectangle((MARGIN, top, right, bottom), outline=BORDER_COLOR, width=2)
        low, high = float(values.min()), float(values.max())
        for label, y, anchor in zip(
            format_pair(high, low), (top, bottom), ("la", "ld"), strict=True
        ):
            pen.text((right + 10, y), label, LABEL_COLOR, font, anchor)
        for x in across(np.array([onset for onset in onsets if start <= onset <= end], np.int64)):
            pen.line((x, top, x, bottom), ONSET_COLOR, 3)
        kept = extreme_indexes(times, right // 2, values, np.zeros(len(values)))
        share = (values[kept] - low) / (high - low) if high > low else np.full(len(kept), 0.5)
        heights = (bottom - 6 - share * (bottom - top - 12)).tolist()
        pen.line(list(zip(across(times[kept]), heights, strict=True)), LINE_COLOR, 3, "curve")
    for time, x, anchor in ((start, MARGIN, "la"), (end, right, "ra")):
        label = f"{to_datetime(time).astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M:%S %Z}"
        pen.text((x, len(strips) * STRIP_HEIGHT + 10), label, LABEL_COLOR, font, anchor)
    image.save(file := io.BytesIO(), "PNG")
    return file.getvalue()
