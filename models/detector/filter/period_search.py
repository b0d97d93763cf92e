"""The search for a period that the calendar does not give.

While the free cycle has no period, its bins hold the latest observations on a regular grid. The
period is the first lag at which they repeat, by the cumulative-mean-normalised difference
function of de Cheveigné and Kawahara's YIN. Coarser grids take turns, to reach long periods.
A period found here is only a candidate: `cycles` tests it on later turns.
"""

import math

import numpy as np

from models.arrays import Floats, Record
from models.detector import constants as K
from models.detector.filter import cycles
from models.detector.filter.state import DAY_BINS, FREE, FREE_BINS, WEEK_BINS
from models.jit.compiler import kernel, vector_kernel

FIRST_BIN, BUFFER_LENGTH = 3 * (DAY_BINS + WEEK_BINS), 3 * FREE_BINS
YEAR = cycles.YEAR_SECONDS


@kernel
def restart(f: Record, stride: int) -> None:
    c = f.cycles[FREE - 1]
    c.period = c.gain = 0.0
    f.search.stride, f.search.next = stride, 3 * K.MIN_PROFILE_BINS
    f.search.count = f.search.filled = 0


@kernel
def observe(f: Record, time: float, x: float, cadence: float) -> None:
    c, search = f.cycles[FREE - 1], f.search
    if c.period > 0.0:
        if c.turns > K.WARM_UP_ROWS and c.gain < 0.0:
            restart(f, 1)
        return
    for months in (1, 3):
        if abs(cadence * 12 / (months * YEAR) - 1.0) < K.PERIOD_TOLERANCE:
            cycles.begin(f, FREE, YEAR, 12 // months, time - months * YEAR / 24)
            return
    if search.count == 0:
        search.start, search.width = time - 0.5 * cadence, search.stride * cadence
        search.base, search.total = x, 0.0
    slot = (time - search.start) / search.width
    if (
        slot > search.filled + BUFFER_LENGTH / 4
        or not 0.5 < search.stride * cadence / search.width < 2.0
    ):
        restart(f, 1)
        return
    if slot >= search.filled + 1:
        end = min(int(slot), BUFFER_LENGTH)
        f.bins[FIRST_BIN + search.filled : FIRST_BIN + end] = search.total / search.count
        search.filled, search.count, search.total = end, 0, 0.0
    search.count += 1
    search.total += x - search.base
    if search.filled >= search.next:
        search.next = min(search.filled * 3 // 2, BUFFER_LENGTH)
        lag = find_period(f.bins[FIRST_BIN : FIRST_BIN + search.filled])
        if lag > 0.0 and not _is_calendar(lag * search.width):
            _adopt(f, lag, cadence)
        elif search.filled == BUFFER_LENGTH:
            restart(f, 4 * search.stride if search.stride < K.MAX_SEARCH_STRIDE else 1)


@kernel
def _is_calendar(period: float) -> bool:
    apart = min(abs(period / K.DAY_SECONDS - 1), abs(period / cycles.WEEK_SECONDS - 1))
    return apart < 0.5 * K.PERIOD_TOLERANCE


@kernel
def _adopt(f: Record, lag: float, cadence: float) -> None:
    """Start the free cycle, and teach it the turns that the search has already seen."""
    search = f.search
    past = f.bins[FIRST_BIN : FIRST_BIN + search.filled].copy()
    bins = min(int(lag + 1e-6), FREE_BINS)
    cycles.begin(f, FREE, lag * search.width, bins, search.start)
    for i in range(len(past)):
        time = search.start + (i + 0.5) * search.width
        cycles.observe(f, FREE, time, search.base + past[i], cadence)


@vector_kernel
def _difference(values: Floats, lag: int) -> float:
    """The variance of the change over `lag` places; a straight trend adds nothing to it."""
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
    """The period of `values` in places, not always whole; 0 if they do not repeat three times."""
    most = len(values) // 3
    ratio, total = np.ones(most + 2), 0.0
    for lag in range(1, most + 2):
        difference = _difference(values, lag)
        total += difference
        ratio[lag] = difference * lag / total if total > 0.0 else 1.0
    least = ratio[3 : most + 1].min()
    if least < K.PERIOD_DIP_THRESHOLD:
        for lag in range(3, most + 1):
            if ratio[lag] <= min(
                ratio[lag - 1], ratio[lag + 1], least + K.PERIOD_TOLERANCE * (1.0 + 2.0 * least)
            ):
                return _sharpen(values, lag)
    return 0.0


@kernel
def _sharpen(values: Floats, lag: int) -> float:
    """Measure the period over ever more turns, by a parabola through each dip."""
    period, turns, used = float(lag), 1, 1
    while (turns * (lag + 1) + 3) * 4 < 3 * len(values):
        at = round(turns * period)
        for _ in range(2):
            left, right = _difference(values, at - 1), _difference(values, at + 1)
            if min(left, right) < _difference(values, at) and at > 2:
                at += -1 if left < right else 1
        left, right = _difference(values, at - 1), _difference(values, at + 1)
        bend = left + right - 2.0 * _difference(values, at)
        shift = min(max(0.5 * (left - right) / bend, -0.5), 0.5) if bend > 0.0 else 0.0
        if abs((at + shift) / turns - lag) > 1.0:
            break
        period, used = (at + shift) / turns, turns
        turns += max(1, turns // 2)
    whole = math.floor(period + 0.5)
    return float(whole) if abs(period - whole) * used < K.WHOLE_PERIOD_TOLERANCE else period
