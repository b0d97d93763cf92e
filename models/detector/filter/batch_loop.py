"""The compiled loop that passes a batch of observations to each series' filter.

Each observation is cleaned (`conditioning`), filtered (`self_tuning` or `classic`) and added to the
series' history (`history`).
"""

import math

import numpy as np

from models.arrays import Floats, Ints, Record, Records
from models.detector import constants
from models.detector.filter import (
    classic,
    conditioning,
    kept_points,
    prefetching,
    self_tuning,
    triggers,
    usual_range,
)
from models.detector.filter.history import durations, floor, measures, turns
from models.detector.filter.state import AUTO, MEASURE_CROSSED, TURNS_CHANGED
from models.jit.compiler import inline_kernel, kernel


@inline_kernel
def _advance_clock(head: Record, time: int) -> float:
    """Move the filter's clock to `time`. Return the elapsed seconds."""
    dt = (time - head.last_time) / 1e6
    head.last_time, head.seen = time, min(head.seen + 1, 2**30)
    if head.seen > 1:
        head.cadence = conditioning.update_interval(head.cadence, dt, head.seen)
        conditioning.update_gaps(head, dt)
    return float(dt)


@kernel
def _update_filter(
    head: Record,
    model: Record,
    history: Record,
    settings: Record,
    time: int,
    local_time: float,
    value: float,
    rounding_error: float,
    view: Record,
) -> tuple[float, bool]:
    """Pass a value to the self-tuning filter, unless it is withheld or only a repeat.

    An overload is withheld, and so is a counter's unfinished block. Return the seconds since the
    last value (NaN if this one is withheld), and whether the value is equal to the last one.
    """
    is_overload = conditioning.is_overload(head, value, model.unit * (history.high - history.low))
    dt, is_same = np.nan, head.seen > 0 and abs(value - head.value) <= rounding_error
    is_withheld = is_overload or (head.block_rows > 0 and head.seen > 0)
    if not is_withheld:
        triggers.check_pending_outlier(head, time)
        dt = (time - head.now) / 1e6 if head.seen else 0.0
        head.now, head.value = time, value
    if is_withheld or conditioning.is_repeat(head, is_same):
        level = model.baselines.level[model.best_baseline]
        view.level = model.origin + model.unit * (level + model.last_season)
        view.band = head.band
        view.cycle = model.active_cycle
        view.transient = is_overload
    else:
        elapsed = _advance_clock(head, time)
        self_tuning.step(
            head, model, history, settings, value, rounding_error, elapsed, local_time, view
        )
        kept_points.observe(
            model.kept_points, value, elapsed, model.resolution, rounding_error, head.seen
        )
    return dt, is_same


@kernel
def _update_history(
    head: Record,
    model: Record,
    history: Record,
    dt: float,
    rounding_error: float,
    is_same: bool,
    scratch: Floats,
) -> None:
    """Add the latest value to the history, and trigger the rules if a measure is unusual."""
    history.reading_interval = (
        conditioning.update_interval(history.reading_interval, dt, history.rows + 1) if dt else 1.0
    )
    limit = constants.MAX_SCALED_VALUE
    x = min(max((head.value - model.origin) / model.unit, -limit), limit) if model.unit else 0.0
    # The rounding error of an overload says nothing about the sensor's resolution.
    resolution = max(model.resolution, min(rounding_error, model.unit))
    measures.observe(history, x, dt, resolution / model.unit if model.unit else 1.0, scratch)
    durations.observe(history, head.now, dt, is_same)
    usual_range.observe(head, history, model.origin, model.unit, scratch)
    floor.observe(history, head.now, dt, x)
    head.triggers |= TURNS_CHANGED if turns.observe(history, head.now, dt) else 0
    head.triggers |= MEASURE_CROSSED if history.crossed else 0


@kernel
def step_rows(
    heads: Records,
    models: Records,
    histories: Records,
    classic_models: Records,
    settings: Records,
    slots: Ints,
    times: Ints,
    offsets: Ints,
    values: Floats,
    views: Records,
    starts: Ints,
    ends: Ints,
) -> None:
    """Process each run of rows until the run ends or its filter triggers the rules.

    A run is the rows of one slot, from `starts[run]` to `ends[run]`. `starts` is advanced in place,
    so the caller can evaluate the rules and then call this again.
    """
    matrices = np.empty(classic.SCRATCH_SHAPE)
    scratch = np.empty(measures.SCRATCH_SIZE)
    for run in range(len(starts)):
        slot = slots[starts[run]]
        head, series_settings = heads[slot], settings[slot]
        # Thousands of filters do not fit in the CPU cache, so the next one is loaded while this one
        # is updated.
        next_slot = slots[starts[min(run + 1, len(starts) - 1)]]
        should_prefetch = next_slot != slot and series_settings.preset == AUTO
        if should_prefetch:
            prefetching.fetch_filter(heads, models, settings, next_slot)
        while starts[run] < ends[run] and not head.triggers:
            row = starts[run]
            starts[run] += 1
            time, view = times[row], views[row]
            value, rounding_error = conditioning.read(head, series_settings, time, values[row])
            if math.isnan(value):
                view.level = view.slope = view.band = np.nan
                continue
            if series_settings.preset == AUTO:
                model = models[slot]
                history = histories[slot]
                local_time = time / 1e6 + offsets[row]
                dt, is_same = _update_filter(
                    head,
                    model,
                    history,
                    series_settings,
                    time,
                    local_time,
                    value,
                    rounding_error,
                    view,
                )
                if should_prefetch:
                    prefetching.fetch_history(models, histories, next_slot, history.rows)
                    should_prefetch = False
                if not math.isnan(dt):
                    _update_history(head, model, history, dt, rounding_error, is_same, scratch)
            else:
                last_time, head.now, head.value = head.last_time, time, value
                _advance_clock(head, time)
                classic.step(
                    head, classic_models[slot], series_settings, value, last_time, view, matrices
                )
            if not math.isfinite(view.level + view.slope + view.band + view.step):
                # Values and intervals that span hundreds of orders of magnitude can break the
                # covariances. Restart the filter, or it would never detect anything again.
                head.seen = head.change.age = head.triggers = classic_models[slot].age = 0
                view.level = value
                view.slope = view.band = view.step = view.trend = view.transient = 0.0
            if series_settings.wraps and not series_settings.counter:
                view.level %= series_settings.wraps
