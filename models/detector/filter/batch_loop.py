"""The loop that takes a batch of observations through each one's own filter."""

import math

import numpy as np

from models.arrays import Floats, Ints, Record, Records
from models.detector import constants as K
from models.detector.filter import classic, conditioning, prefetching, self_tuning, triggers
from models.detector.filter.history import durations, measures
from models.detector.filter.state import AUTO, MEASURE_CROSSED
from models.jit.compiler import inline_kernel, kernel


@inline_kernel
def _advance(head: Record, time: int) -> float:
    """Move the filter's clock on; return by how many seconds."""
    dt = (time - head.last_time) / 1e6
    head.last_time, head.seen = time, min(head.seen + 1, 2**30)
    if head.seen > 1:
        head.cadence = conditioning.update_interval(head.cadence, dt, head.seen)
        conditioning.update_gaps(head, dt)
    return float(dt)


@kernel
def _filter(
    head: Record,
    f: Record,
    r: Record,
    settings: Record,
    time: int,
    local: float,
    value: float,
    grain: float,
    view: Record,
) -> tuple[float, bool]:
    """Return the seconds since the last value, or NaN for an overload; and if it is a repeat."""
    is_overload = conditioning.is_overload(head, value, f.unit * (r.high - r.low))
    dt, is_same = np.nan, head.seen > 0 and abs(value - head.value) <= grain
    if not is_overload:
        triggers.check_pending_outlier(head, time)
        dt = (time - head.now) / 1e6 if head.seen else 0.0
        head.now, head.value = time, value
    if is_overload or conditioning.is_repeat(head, is_same):
        view.level = f.origin + f.unit * (f.baselines.level[f.lead] + f.last_season)
        view.band, view.cycle, view.transient = head.band, f.active, is_overload
    else:
        self_tuning.step(head, f, r, settings, value, grain, _advance(head, time), local, view)
    return dt, is_same


@kernel
def _record(
    head: Record, f: Record, r: Record, dt: float, grain: float, is_same: bool, scratch: Floats
) -> None:
    r.pace = conditioning.update_interval(r.pace, dt, r.rows + 1) if dt else 1.0
    x = (
        min(max((head.value - f.origin) / f.unit, -K.MAX_SCALED_VALUE), K.MAX_SCALED_VALUE)
        if f.unit
        else 0.0
    )
    quantum = max(f.quantum, min(grain, f.unit))  # an overload's rounding is not the sensor's
    measures.observe(r, x, dt, quantum / f.unit if f.unit else 1.0, scratch)
    durations.observe(r, head.now, dt, is_same)
    head.wake |= MEASURE_CROSSED if r.crossed else 0


@kernel
def step_rows(
    heads: Records,
    tuned: Records,
    records: Records,
    classics: Records,
    settings: Records,
    slots: Ints,
    times: Ints,
    offsets: Ints,
    values: Floats,
    views: Records,
    starts: Ints,
    ends: Ints,
) -> None:
    """Step each run of one slot's rows until it ends or wakes the judge; move its start on."""
    matrices, scratch = np.empty(classic.SCRATCH_SHAPE), np.empty(measures.SCRATCH_SIZE)
    for run in range(len(starts)):
        slot = slots[starts[run]]
        head, chosen = heads[slot], settings[slot]
        # Thousands of filters fit in no cache. Each is fetched while the one before it is at work.
        following = slots[starts[min(run + 1, len(starts) - 1)]]
        is_far = following != slot and chosen.preset == AUTO
        if is_far:
            prefetching.fetch_filter(heads, tuned, settings, following)
        while starts[run] < ends[run] and not head.wake:
            row = starts[run]
            starts[run] += 1
            time, view = times[row], views[row]
            value, grain = conditioning.read(head, chosen, time, values[row])
            if math.isnan(value):
                view.level = view.slope = view.band = np.nan
                continue
            if chosen.preset == AUTO:
                f, r, local = tuned[slot], records[slot], time / 1e6 + offsets[row]
                dt, is_same = _filter(head, f, r, chosen, time, local, value, grain, view)
                if is_far:
                    prefetching.fetch_history(tuned, records, following, r.rows)
                    is_far = False
                if not math.isnan(dt):
                    _record(head, f, r, dt, grain, is_same, scratch)
            else:
                last_time, head.now, head.value = head.last_time, time, value
                _advance(head, time)
                classic.step(head, classics[slot], chosen, value, last_time, view, matrices)
            if not math.isfinite(view.level + view.slope + view.band + view.step):
                # Values and intervals that span hundreds of orders of magnitude can break the
                # covariances. Start again, rather than go blind for good.
                head.seen = head.change.age = head.wake = classics[slot].age = 0
                view.level = value
                view.slope = view.band = view.step = view.trend = view.transient = 0.0
            if chosen.wraps and not chosen.counter:
                view.level %= chosen.wraps
