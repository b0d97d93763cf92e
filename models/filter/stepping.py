"""The loop that takes a batch of observations through each one's own filter."""

import math

import numpy as np

from models.arrays import Floats, Ints, Record, Records
from models.filter import classic, events, self_tuning
from models.filter.state import AUTO, BUSY_BYTES
from models.jit import kernel
from models.prefetch import prefetch

ROUNDING = 4.0 * 2.0**-52


@kernel
def _rate(head: Record, time: int, reading: float) -> tuple[float, float]:
    """A counter's rise a second, and its rounding error. NaN at the start and after a reset."""
    seconds, rise = (time - head.last_reading_time) * 1e-6, reading - head.last_reading
    known = head.readings > 0 and rise >= 0.0
    head.last_reading_time, head.last_reading, head.readings = time, reading, 1
    return (rise / seconds, ROUNDING * abs(reading) / seconds) if known else (np.nan, 0.0)


@kernel
def _follow_cadence(head: Record, dt: float) -> None:
    """Track the usual interval. One long gap hardly moves it, and a new pace soon does."""
    if head.seen <= 2:
        head.cadence = dt
    elif dt != head.cadence:
        gain = max(1.0 / head.seen, 0.05)
        head.cadence += gain * (
            min(dt, (8.0 if head.seen < 20 else 3.0) * head.cadence) - head.cadence
        )
        if abs(head.cadence - dt) < 1e-4 * dt:
            head.cadence = dt


@kernel
def step_rows(
    heads: Records,
    tuned: Records,
    classics: Records,
    settings: Records,
    slots: Ints,
    times: Ints,
    offsets: Ints,
    values: Floats,
    views: Records,
    out: Records,
    first: int,
) -> int:
    """Step rows from `first` until they end or `out` is nearly full; return the next row."""
    scratch = np.empty(classic.SCRATCH)
    for row in range(first, len(slots)):
        if out[0].row + events.MOST_PER_OBSERVATION >= len(out):
            return row
        slot, time, value = slots[row], times[row], values[row]
        head, chosen, view = heads[slot], settings[slot], views[row]
        following = slots[min(row + 1, len(slots) - 1)]
        if following != slot and chosen.preset == AUTO:  # thousands of filters fit in no cache
            prefetch(heads, following, heads.itemsize)
            prefetch(tuned, following, BUSY_BYTES)
        grain = ROUNDING * abs(value)
        if chosen.counter:
            value, grain = _rate(head, time, value)
        if math.isnan(value):
            view.level = view.slope = view.band = np.nan
            continue
        last_time, dt = head.last_time, (time - head.last_time) / 1e6
        head.last_time, head.seen = time, min(head.seen + 1, 2**30)
        if head.seen > 1:
            _follow_cadence(head, dt)
        if chosen.preset == AUTO:
            local = time / 1e6 + offsets[row]
            self_tuning.step(head, tuned[slot], chosen, value, grain, dt, local, view, out, row)
        else:
            classic.step(head, classics[slot], chosen, value, last_time, view, out, row, scratch)
        if not math.isfinite(view.level + view.slope + view.band + view.step):
            # Values and intervals that span hundreds of orders of magnitude can break the
            # covariances. Start again, rather than go blind for good.
            head.seen = head.change.age = head.change.kind = classics[slot].age = 0
            view.level = value
            view.slope = view.band = view.step = view.trend = view.transient = 0.0
    return len(slots)
