"""Searches for a period that is not a day or a week.

While the free cycle has no period, its bins hold the latest observations on a regular grid. The
period is the first lag at which they repeat, by the cumulative-mean-normalised difference function
of de Cheveigné and Kawahara's YIN. Coarser grids are tried one after another, to reach long
periods. A period found here is only a candidate: `cycles` tests it on later data.
"""

import math

import numpy as np

from models.arrays import Floats, Record
from models.detector import constants
from models.detector.filter import cycles
from models.detector.filter.state import DAY_BINS, FREE, FREE_BINS, WEEK_BINS
from models.jit.compiler import kernel, vector_kernel

FIRST_BIN, BUFFER_LENGTH = 3 * (DAY_BINS + WEEK_BINS), 3 * FREE_BINS
YEAR = cycles.YEAR_SECONDS


@kernel
def restart(model: Record, stride: int) -> None:
    """Drop the free cycle, and start a search with `stride` observations per grid cell."""
    cycle = model.cycles[FREE - 1]
    cycle.period = cycle.score = 0.0
    model.search.stride = stride
    model.search.next_search = 3 * constants.MIN_PROFILE_BINS
    model.search.count = model.search.filled = 0


@kernel
def observe(model: Record, time: float, x: float, cadence: float) -> None:
    """Add `x` to the grid, and search when enough cells are filled.

    Monthly and quarterly data need no search: their period is a year.
    """
    cycle, search = model.cycles[FREE - 1], model.search
    if cycle.period > 0.0:
        if cycle.periods_seen > constants.WARM_UP_ROWS and cycle.score < 0.0:
            restart(model, 1)
        return
    for months in (1, 3):
        if abs(cadence * 12 / (months * YEAR) - 1.0) < constants.PERIOD_TOLERANCE:
            cycles.begin(model, FREE, YEAR, 12 // months, time - months * YEAR / 24)
            return
    if search.count == 0:
        search.start, search.width = time - 0.5 * cadence, search.stride * cadence
        search.base, search.total = x, 0.0
    slot = (time - search.start) / search.width
    if (
        slot > search.filled + BUFFER_LENGTH / 4
        or not 0.5 < search.stride * cadence / search.width < 2.0
    ):
        restart(model, 1)
        return
    if slot >= search.filled + 1:
        end = min(int(slot), BUFFER_LENGTH)
        model.bins[FIRST_BIN + search.filled : FIRST_BIN + end] = search.total / search.count
        search.filled, search.count, search.total = end, 0, 0.0
    search.count += 1
    search.total += x - search.base
    if search.filled >= search.next_search:
        search.next_search = min(search.filled * 3 // 2, BUFFER_LENGTH)
        lag = find_period(model.bins[FIRST_BIN : FIRST_BIN + search.filled])
        if lag > 0.0 and not _is_calendar(lag * search.width):
            _adopt(model, lag, cadence)
        elif search.filled == BUFFER_LENGTH:
            restart(model, 4 * search.stride if search.stride < constants.MAX_SEARCH_STRIDE else 1)


@kernel
def _is_calendar(period: float) -> bool:
    difference = min(abs(period / constants.DAY_SECONDS - 1), abs(period / cycles.WEEK_SECONDS - 1))
    return difference < 0.5 * constants.PERIOD_TOLERANCE


@kernel
def _adopt(model: Record, lag: float, cadence: float) -> None:
    """Start the free cycle, and train it on the observations in the grid."""
    search = model.search
    past = model.bins[FIRST_BIN : FIRST_BIN + search.filled].copy()
    bins = min(int(lag + 1e-6), FREE_BINS)
    cycles.begin(model, FREE, lag * search.width, bins, search.start)
    for i in range(len(past)):
        time = search.start + (i + 0.5) * search.width
        cycles.observe(model, FREE, time, search.base + past[i], cadence)


@vector_kernel
def _difference(values: Floats, lag: int) -> float:
    """The variance of the change over `lag` cells. A linear trend adds nothing to it."""
    early, late = values[:-lag], values[lag:]
    total = squares = np.float32(0.0)
    drift = late[0] - early[0]
    for i in range(len(early)):
        change = late[i] - early[i] - drift
        total += change
        squares += change * change
    return float(squares / len(early) - (total / len(early)) ** 2)


@kernel
def find_period(values: Floats) -> float:
    """The period of `values` in cells, maybe fractional. 0 if they do not repeat three times."""
    max_lag = len(values) // 3
    ratio, total = np.ones(max_lag + 2), 0.0
    for lag in range(1, max_lag + 2):
        difference = _difference(values, lag)
        total += difference
        ratio[lag] = difference * lag / total if total > 0.0 else 1.0
    deepest = ratio[3 : max_lag + 1].min()
    if deepest < constants.PERIOD_DIP_THRESHOLD:
        for lag in range(3, max_lag + 1):
            if ratio[lag] <= min(
                ratio[lag - 1],
                ratio[lag + 1],
                deepest + constants.PERIOD_TOLERANCE * (1.0 + 2.0 * deepest),
            ):
                return _refine_period(values, lag)
    return 0.0


@kernel
def _refine_period(values: Floats, lag: int) -> float:
    """Measure the period over more and more repeats, by fitting a parabola to each dip."""
    period, periods, periods_used = float(lag), 1, 1
    while (periods * (lag + 1) + 3) * 4 < 3 * len(values):
        at = round(periods * period)
        for _ in range(2):
            left, right = _difference(values, at - 1), _difference(values, at + 1)
            if min(left, right) < _difference(values, at) and at > 2:
                at += -1 if left < right else 1
        left, right = _difference(values, at - 1), _difference(values, at + 1)
        curvature = left + right - 2.0 * _difference(values, at)
        shift = min(max(0.5 * (left - right) / curvature, -0.5), 0.5) if curvature > 0.0 else 0.0
        if abs((at + shift) / periods - lag) > 1.0:
            break
        period, periods_used = (at + shift) / periods, periods
        periods += max(1, periods // 2)
    whole = math.floor(period + 0.5)
    return (
        float(whole)
        if abs(period - whole) * periods_used < constants.WHOLE_PERIOD_TOLERANCE
        else period
    )
