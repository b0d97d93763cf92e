"""A long stretch of a series, thinned for drawing a page at a time, so that memory is bounded."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from models.arrays import Ints, Records
from models.downsampling import extreme_indexes, gap_indexes
from store.timeseries import points

PAGE_SIZE = 50_000


class Downsampled(NamedTuple):
    points: Records
    total: int  # before thinning
    is_rate: bool
    gaps: Ints  # the places after which the line breaks


def change_probability(found: Records) -> Records:
    return found["step"].astype(np.float32) + found["trend"]


def _extreme_indexes(found: Records, width: int) -> Ints:
    return extreme_indexes(found["time"], width, found["value"], change_probability(found))


def downsample(
    read: Callable[[int, int], Records],
    end: int,
    max_points: int,
    width: int,
    missing: Sequence[float],
) -> Downsampled:
    """`read(limit, end)` gives the newest points up to a time, oldest first."""
    pieces, silences, total, is_rate, seen = [], [], 0, False, 0
    while seen < max_points:
        size = min(PAGE_SIZE, max_points - seen)
        page = read(size + (seen + size < max_points), end)  # one more joins it to the page before
        if not len(page):
            break
        is_last, first = len(page) <= size, page["time"].item(-min(size, len(page)))
        is_rate = is_rate if seen else bool(page["flags"][-1] & points.RATE)
        found = points.without_missing(page, missing)
        if is_rate:  # late ones have no rate from the filter, but they have one from each other
            found = found.copy()
            found["flags"] &= ~np.uint8(points.LATE)
            found = points.with_counter_rates(found)
        times = np.ascontiguousarray(found["time"])
        starts = gap_indexes(times, np.arange(len(times)))
        silences.append(np.column_stack([times[starts], times[starts + 1]]))
        found = found.compress(times >= first)
        pieces.append(found.take(_extreme_indexes(found, width)))
        total, seen, end = total + len(found), seen + size, first - 1
        if is_last:
            break
    found = points.join(reversed(pieces))
    if len(pieces) > 1:
        found = found.take(_extreme_indexes(found, width))
    spans, times = np.concatenate([np.zeros((0, 2), np.int64), *silences]), found["time"]
    if len(found):  # a silence that is narrower than a pixel would only make the line flicker
        spans = spans[spans[:, 1] - spans[:, 0] > (times[-1] - times[0]) / width]
    places = np.unique(times.searchsorted(spans[:, 0], "right") - 1)
    return Downsampled(found, total, is_rate, places[(places >= 0) & (places < len(found) - 1)])
