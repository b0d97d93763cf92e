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
# Partners cannot show a stop if their mean error is larger than this while the series runs. A
# room's temperature says too little about its light.
MAX_ERROR_SPREADS, ERROR_MEMORY = 0.75, 300
FIRST_RUNNING_BIN = 2  # a lower prediction is within that error of the resting level
RUNS_PER_REST = 9.0  # "nearly always ran"
# One rest counts for at most this share of the rows that the series ran. So a long stop that came
# before the series was known does not hide the next ones.
MAX_SHARE_OF_ONE_REST = 0.04
OPENED, ENDED = 1, 2

REST = np.dtype(
    [
        ("level", "<f8"),  # negated for the highest level, so that one code serves both
        ("last_row", "<i8"),  # at which it rested; 0 while there is no level
        ("onset", "<i8"),  # of the stop that may have begun
        ("detected", "<i8"),
        ("rested", "<f4", (BIN_COUNT,)),
        ("ran", "<f4", (BIN_COUNT,)),
        ("error", "<f4"),  # of the prediction while the series runs, in spreads
        ("stopped_rows", "<u4"),
        ("counted_rows", "<u4"),  # of this rest, in the running bins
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
    rest: Record, actual: float, distance: float, row: int, time: int, retention: int
) -> None:
    """`actual` and `distance` are the value and its prediction, in spreads from the level."""
    is_resting = abs(actual) <= STILL_SPREADS
    if is_resting:
        rest.last_row = row
    elif row - rest.last_row >= MIN_ROWS and rest.is_open:
        rest.is_open, rest.event, rest.stopped_rows = False, ENDED, 0
    elif row - rest.last_row > 2:  # more than a spike
        rest.stopped_rows = rest.counted_rows = 0
    if rest.is_open or math.isnan(distance):
        return
    bin_ = int(min(max(distance / BIN_SPREADS, 0.0), BIN_COUNT - 1))
    if not is_resting:
        rest.ran[bin_] += 1
        rest.error += (abs(actual - distance) - rest.error) / min(rest.ran.sum(), ERROR_MEMORY)
    elif _should_run(rest, bin_):
        if rest.stopped_rows == 0:
            rest.onset = time
        rest.stopped_rows += 1
        _count_rest(rest, bin_)
        is_long = rest.stopped_rows >= MIN_ROWS and time - rest.onset >= MIN_STOP_MICROSECONDS
        if is_long and rest.rests >= MIN_RESTS and _rests_are_explained(rest):
            rest.is_open, rest.event, rest.detected = True, OPENED, time
    else:
        _count_rest(rest, bin_)
        rest.stopped_rows -= min(rest.stopped_rows, 1)
    if rest.rested[bin_] + rest.ran[bin_] > retention:
        rest.rested[bin_] /= 2
        rest.ran[bin_] /= 2


@kernel
def _count_rest(rest: Record, bin_: int) -> None:
    if bin_ >= FIRST_RUNNING_BIN:
        if rest.counted_rows > MAX_SHARE_OF_ONE_REST * rest.ran[FIRST_RUNNING_BIN:].sum():
            return
        rest.counted_rows += 1
    rest.rested[bin_] += 1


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
    """Whether the series follows its partners, and usually rests when they predict that."""
    return bool(rest.error < MAX_ERROR_SPREADS and rest.rested[0] > rest.ran[0])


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
                    actual = (sign * value - rest.level) / spreads[j]
                    distance = (sign * predicted[i, j] - rest.level) / spreads[j]
                    distance = math.nan if is_coarse else distance
                    _observe(rest, actual, distance, row, times[i, j], retention)
                    is_stopped[i, j] |= rest.is_open
                    has_event |= rest.event != 0
        if has_event:
            return i + 1
    return len(values)
