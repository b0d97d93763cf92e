"""Finds a series that stands still while its partners say that it should run.

A turbine's power rests at 0 whenever there is no wind, so its own history sees nothing wrong with
a stop. The residuals miss it too: power against wind is a curve, so a linear fit's ordinary errors
are nearly as large as a stop, and each stop that is missed makes the next one more ordinary.

This test needs no straight line. A series' resting level is the lowest (or highest) level at which
it stands still. For each size of the prediction, it counts how often the series rested and how
often it ran. A rest is a stop if the series nearly always ran with such a prediction. A stop is
not counted once it has an alert, so stops do not become ordinary.
"""

import math

import numpy as np

from models.arrays import Bools, Floats, Ints, Record, Records
from models.jit.compiler import kernel

STILL_SPREADS = 0.02  # a series stands still within this: an idle meter shows some noise
MIN_ROWS = 12  # that a rest, a stop or a restart must last
MIN_STOP_MICROSECONDS = 600 * 10**6  # a machine may take minutes to start after its partners
# A coarse sensor stands still at every level. One is left out if its spread has fewer steps.
MIN_RESOLUTION_STEPS = 20
MIN_RESTS = 3  # a series with fewer has no habit of resting, and its own filter sees a stop
# Predictions are counted in bins, by their distance from the resting level.
BIN_COUNT, BIN_SPREADS = 10, 0.25
FIRST_RUNNING_BIN = 2  # a lower prediction is within a linear fit's error of the resting level
RUNS_PER_REST = 9.0  # "nearly always ran"
OPENED, ENDED = 1, 2

REST = np.dtype(
    [
        ("level", "<f8"),  # negated for the highest level, so that one code serves both
        ("last_row", "<i8"),  # at which it rested; 0 while there is no level
        ("onset", "<i8"),  # of the stop that may have begun
        ("detected", "<i8"),
        ("rested", "<f4", (BIN_COUNT,)),
        ("ran", "<f4", (BIN_COUNT,)),
        ("stopped_rows", "<u4"),
        ("rests", "u1"),
        ("is_open", "?"),
        ("event", "u1"),  # OPENED or ENDED, at the last row
    ]
)
STILLNESS = np.dtype(
    [
        ("value", "<f8"),
        ("rows", "<i8"),  # for which it has stayed near `value`
        ("resolution", "<f8"),  # the smallest difference from `value` so far, or 0
        ("sides", REST, (2,)),
    ]
)


@kernel
def _note_rest(rest: Record, value: float, tolerance: float, row: int, retention: int) -> None:
    """The series has just stood still at this value for MIN_ROWS."""
    is_forgotten = rest.last_row == 0 or row - rest.last_row > retention
    if not rest.is_open and (is_forgotten or value < rest.level - tolerance):
        rest.level, rest.last_row, rest.rests, rest.stopped_rows = value, row, 1, 0
        rest.rested[:] = 0.0
        rest.ran[:] = 0.0
    elif abs(value - rest.level) <= tolerance and rest.rests < MIN_RESTS:
        rest.rests += 1


@kernel
def _observe(
    rest: Record, is_resting: bool, distance: float, row: int, time: int, retention: int
) -> None:
    """`distance` is how far the prediction is from the resting level, in spreads, or NaN."""
    if is_resting:
        rest.last_row = row
    elif row - rest.last_row >= MIN_ROWS and rest.is_open:
        rest.is_open, rest.event, rest.stopped_rows = False, ENDED, 0
    elif row - rest.last_row > 2:  # more than a spike
        rest.stopped_rows = 0
    if rest.is_open or math.isnan(distance):
        return
    bin_ = int(min(max(distance / BIN_SPREADS, 0.0), BIN_COUNT - 1))
    if not is_resting:
        rest.ran[bin_] += 1
    elif _should_run(rest, bin_):
        if rest.stopped_rows == 0:
            rest.onset = time
        rest.stopped_rows += 1
        rest.rested[bin_] += 1
        is_long = rest.stopped_rows >= MIN_ROWS and time - rest.onset >= MIN_STOP_MICROSECONDS
        if is_long and rest.rests >= MIN_RESTS and _rests_are_explained(rest):
            rest.is_open, rest.event, rest.detected = True, OPENED, time
    else:
        rest.rested[bin_] += 1
        rest.stopped_rows -= min(rest.stopped_rows, 1)
    if rest.rested[bin_] + rest.ran[bin_] > retention:
        rest.rested[bin_] /= 2
        rest.ran[bin_] /= 2


@kernel
def _should_run(rest: Record, bin_: int) -> bool:
    """Whether it mostly ran with such a prediction, and nearly always with this or a higher one.

    One bin alone has too few rows to show "nearly always" in a young series.
    """
    return bool(
        bin_ >= FIRST_RUNNING_BIN
        and rest.ran[bin_] >= rest.rested[bin_]
        and rest.ran[bin_:].sum() > RUNS_PER_REST * (rest.rested[bin_:].sum() + 1)
    )


@kernel
def _rests_are_explained(rest: Record) -> bool:
    """Whether the series usually rests when its partners predict the resting level."""
    return bool(rest.rested[0] > rest.ran[0])


@kernel
def scan(
    members: Records,
    times: Ints,
    values: Floats,
    predicted: Floats,
    spreads: Floats,
    first_row: int,
    retention: int,
    is_stopped: Bools,
) -> int:
    """Process rows until one has an event, and return how many were used.

    The arrays with rows have the shape (rows, members). `predicted` is NaN where the partners say
    nothing. `is_stopped` is set for the values that belong to a stop.
    """
    for i in range(len(values)):
        has_event, row = False, first_row + i
        for j in range(len(members)):
            member, value, tolerance = members[j], values[i, j], STILL_SPREADS * spreads[j]
            if math.isnan(value) or not tolerance > 0.0:
                continue
            move = abs(value - member.value)
            if move > 0.0 and not 0.0 < member.resolution <= move:
                member.resolution = move
            is_coarse = spreads[j] < MIN_RESOLUTION_STEPS * member.resolution
            if move > tolerance:
                member.value, member.rows = value, 0
            member.rows += 1
            for side in range(2):
                rest, sign = member.sides[side], 1 - 2 * side
                if member.rows == MIN_ROWS:
                    _note_rest(rest, sign * value, tolerance, row, retention)
                if rest.last_row:
                    is_resting = abs(sign * value - rest.level) <= tolerance
                    distance = (sign * predicted[i, j] - rest.level) / spreads[j]
                    distance = math.nan if is_coarse else distance
                    _observe(rest, is_resting, distance, row, times[i, j], retention)
                    is_stopped[i, j] |= rest.is_open
                    has_event |= rest.event != 0
        if has_event:
            return i + 1
    return len(values)
