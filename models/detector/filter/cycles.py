"""Cycles: a day, a week and one free period. Each is learned as a profile of bins.

All three learn from the raw observations all the time. At the end of each period, a profile is
scored on that period, which it has not seen yet, against using no profile. The filter subtracts a
profile whose score is high enough, and gives less weight to observations in its unreliable bins.

`which` is `state.DAY`, `WEEK` or `FREE`. A cycle has three arrays in `model.bins`, from
`cycle.start`: the profile, each bin's spread (a variance), and the period in progress.
"""

import math

import numpy as np

from models.arrays import Floats, Record
from models.detector import constants
from models.detector.constants import DAY_SECONDS
from models.detector.filter.state import DAY, DAY_BINS, FREE, NO_CYCLE, WEEK, WEEK_BINS
from models.jit.compiler import kernel

WEEK_SECONDS, YEAR_SECONDS = 7 * DAY_SECONDS, 365.2425 * DAY_SECONDS
EMPTY_BIN = -1.0  # the spread of a bin that has had no observation
_MAX_PERIOD_SCORE = constants.CYCLE_SCORE_NEEDED + 1.0


@kernel
def begin(model: Record, which: int, period: float, bins: int, origin: float) -> None:
    """Start a cycle with an empty profile."""
    cycle = model.cycles[which - 1]
    cycle.start = 0 if which == DAY else 3 * (DAY_BINS if which == WEEK else DAY_BINS + WEEK_BINS)
    cycle.period = period
    cycle.bin_count = bins
    cycle.origin = origin
    cycle.centre = 0.5
    cycle.count = cycle.bin_index = cycle.period_index = 0
    cycle.score = 0.0
    _forget(model, cycle)
    model.bins[cycle.start + 2 * bins : cycle.start + 3 * bins] = np.nan


@kernel
def begin_calendar(model: Record, local_time: float) -> None:
    begin(model, DAY, DAY_SECONDS, DAY_BINS, local_time - local_time % (DAY_SECONDS / DAY_BINS))
    begin(
        model, WEEK, WEEK_SECONDS, WEEK_BINS, local_time - local_time % (WEEK_SECONDS / WEEK_BINS)
    )


@kernel
def _forget(model: Record, cycle: Record) -> None:
    model.bins[cycle.start : cycle.start + cycle.bin_count] = 0.0
    model.bins[cycle.start + cycle.bin_count : cycle.start + 2 * cycle.bin_count] = EMPTY_BIN
    cycle.periods_seen = 0
    cycle.precision = cycle.error_variance = 0.0


@kernel
def _profile_slope(model: Record, cycle: Record, j: int) -> float:
    """The profile's slope inside bin j, limited so that a sharp edge stays sharp."""
    here = model.bins[cycle.start + j]
    left = here - model.bins[cycle.start + (j - 1 if j else cycle.bin_count - 1)]
    right = model.bins[cycle.start + (j + 1 if j + 1 < cycle.bin_count else 0)] - here
    return 2.0 * left * right / (left + right) if left * right > 0.0 else 0.0


@kernel
def _position(cycle: Record, which: int, time: float, cadence: float) -> float:
    """The time in bins since the origin.

    A small margin is added, so that a slightly early clock does not put 06:00 in the previous bin.
    """
    width = cycle.period / cycle.bin_count
    early = 0.0 if which == FREE else constants.MIN_TIME_STEP * min(cadence, 2.0 * width)
    return (time + early - cycle.origin) / width


@kernel
def _profile_at(model: Record, cycle: Record, j: int, fraction: float) -> float:
    return model.bins[cycle.start + j] + _profile_slope(model, cycle, j) * (fraction - cycle.centre)


@kernel
def predict(model: Record, which: int, time: float, cadence: float) -> float:
    """The profile's value at `time`."""
    cycle = model.cycles[which - 1]
    position = _position(cycle, which, time, cadence)
    return _profile_at(model, cycle, math.floor(position) % cycle.bin_count, position % 1.0)


@kernel
def observe(
    model: Record, which: int, time: float, x: float, cadence: float
) -> tuple[float, float]:
    """Learn from `x`. Return the profile's prediction for this time, and that bin's spread."""
    cycle = model.cycles[which - 1]
    if cycle.period <= (constants.MAX_SPIKE_ROWS + 0.5) * cadence:
        return 0.0, 0.0
    position = _position(cycle, which, time, cadence)
    bin_index = math.floor(position)
    if bin_index != cycle.bin_index:
        _close_bin(model, cycle)
        if bin_index // cycle.bin_count > cycle.period_index:
            _close_period(model, cycle, which)
            cycle.period_index = bin_index // cycle.bin_count
        cycle.bin_index = bin_index
    j, fraction = bin_index % cycle.bin_count, position - bin_index
    cycle.centre += (
        (fraction - cycle.centre)
        * min(cadence * cycle.bin_count / cycle.period, 1.0)
        * constants.FAST_GAIN
    )
    expected = _profile_at(model, cycle, j, fraction)
    if cycle.count == 0:
        cycle.mean_error = cycle.squares = 0.0
    cycle.count += 1
    deviation = x - expected - cycle.mean_error
    cycle.mean_error += deviation / cycle.count
    cycle.squares += deviation * (x - expected - cycle.mean_error)
    return expected, model.bins[cycle.start + cycle.bin_count + j]


@kernel
def _close_bin(model: Record, cycle: Record) -> None:
    """Store the mean of the bin in progress, and update its spread."""
    if cycle.count:
        j = cycle.start + cycle.bin_index % cycle.bin_count
        model.bins[j + 2 * cycle.bin_count] = model.bins[j] + cycle.mean_error
        if model.bins[j + cycle.bin_count] >= 0.0:
            model.bins[j + cycle.bin_count] += constants.CYCLE_GAIN * (
                cycle.squares / cycle.count - model.bins[j + cycle.bin_count]
            )
        cycle.count = 0


@kernel
def _forecast_error(values: Floats) -> float:
    """The mean absolute error of the best AR(1) forecast of `values`."""
    mean = values.mean()
    lagged_product = square = total = 0.0
    for i in range(1, len(values)):
        lagged_product += (values[i] - mean) * (values[i - 1] - mean)
        square += (values[i - 1] - mean) ** 2
    phi = min(max(lagged_product / (square + 1e-300), 0.0), 1.0)
    for i in range(1, len(values)):
        total += abs(values[i] - mean - phi * (values[i - 1] - mean))
    return total / (len(values) - 1)


@kernel
def _close_period(model: Record, cycle: Record, which: int) -> None:
    """Learn from the period that has just ended, if it has enough observed bins."""
    profile = model.bins[cycle.start : cycle.start + cycle.bin_count]
    spread = model.bins[cycle.start + cycle.bin_count : cycle.start + 2 * cycle.bin_count]
    latest = model.bins[cycle.start + 2 * cycle.bin_count : cycle.start + 3 * cycle.bin_count]
    observed, known = np.empty(cycle.bin_count, np.int64), 0
    n = 0
    for j in range(cycle.bin_count):
        known += spread[j] >= 0.0
        if not math.isnan(latest[j]) and (spread[j] >= 0.0 or cycle.periods_seen == 0):
            observed[n] = j
            n += 1
    if n < 3 and known < constants.MIN_PROFILE_BINS:
        _forget(model, cycle)
    elif n >= 3:
        level, trend, middle = _learn_period(model, cycle, which, observed[:n], n / max(known, n))
        for j in range(cycle.bin_count):
            if spread[j] < 0.0 and not math.isnan(latest[j]) and cycle.periods_seen:
                profile[j] = latest[j] - level - trend * (j - middle)
                spread[j] = cycle.error_variance
        _fill_empty_bins(profile, spread)
    latest[:] = np.nan


@kernel
def _learn_period(
    model: Record, cycle: Record, which: int, observed: Floats, coverage: float
) -> tuple[float, float, float]:
    """Score and update the profile. `observed` lists the bins that had observations.

    Return the period's level, its trend per bin, and its middle bin.
    """
    profile = model.bins[cycle.start : cycle.start + cycle.bin_count]
    latest = model.bins[cycle.start + 2 * cycle.bin_count : cycle.start + 3 * cycle.bin_count]
    n = len(observed)
    level = middle = 0.0
    for j in observed:
        level += (latest[j] - profile[j]) / n
        middle += j / n
    # Periods are counted from the last one, so that a float32 position is precise enough.
    since = (
        (cycle.period_index - cycle.last_period_index) * cycle.bin_count
        + middle
        - cycle.last_position
    )
    trend = (level - cycle.last_mean) / since if cycle.periods_seen else 0.0
    cycle.last_mean = level
    cycle.last_position = middle
    cycle.last_period_index = cycle.period_index
    cycle.periods_seen += 1
    if cycle.periods_seen == 1:
        return level, trend, middle
    # One period was not enough to separate a trend from the cycle.
    if cycle.periods_seen == 2:
        for j in range(cycle.bin_count):
            profile[j] -= trend * (j - middle)
    detrended, errors = np.empty(n), np.empty(n)
    for i, j in enumerate(observed):
        detrended[i] = latest[j] - level - trend * (j - middle)
        errors[i] = detrended[i] - profile[j]
    error_without, error_with = _forecast_error(detrended), _forecast_error(errors)
    # A weekly profile must also be better than its own average day.
    if which == WEEK:
        for i, j in enumerate(observed):
            detrended[i] -= profile[j % 24 :: 24].mean()
        error_without = min(error_without, _forecast_error(detrended))
    small = 1e-3 * error_without + 1e-30
    score = (n - 2) * math.log((error_without + small) / (error_with + small))
    if (
        which == FREE
        and cycle.period != YEAR_SECONDS
        and _is_staircase(detrended, trend * cycle.bin_count)
    ):
        score = min(score, constants.WORST_PERIOD_SCORE)
    worst = constants.WORST_PERIOD_SCORE if which == model.active_cycle else -_MAX_PERIOD_SCORE
    score = min(max(score, worst), _MAX_PERIOD_SCORE)
    cycle.score = max(
        constants.CYCLE_SCORE_DISCOUNT * cycle.score + score,
        min(constants.CYCLE_SCORE_DISCOUNT * cycle.score, constants.WORST_PERIOD_SCORE),
    )
    if error_with > 2.0 * error_without and cycle.score <= 0.0:
        _forget(model, cycle)
    else:
        if which == FREE and cycle.period != YEAR_SECONDS:
            _follow_phase(model, cycle, observed, errors)
        _update_profile(model, cycle, observed, errors, coverage)
    return level, trend, middle


@kernel
def _is_staircase(latest: Floats, rise: float) -> bool:
    """Whether the pattern is a series of equal steps.

    Such steps minus their trend look like a sawtooth cycle, but a real cycle returns to its start.
    """
    return bool(abs(rise) > 0.5 * (latest.max() - latest.min()))


@kernel
def reject(model: Record) -> None:
    """Stop using the active cycle, without waiting for the end of its period."""
    model.cycles[model.active_cycle - 1].score = -_MAX_PERIOD_SCORE


@kernel
def _update_profile(
    model: Record, cycle: Record, observed: Floats, errors: Floats, coverage: float
) -> None:
    """Move the profile towards the latest period.

    A disturbed period moves it less, and no single bin moves far.
    """
    n = len(observed)
    var = 1e-30
    for error in errors:
        var += error * error / n
    if cycle.periods_seen == 2:
        cycle.precision, cycle.error_variance = 1.0 / var, var
    cycle.precision = (
        min(constants.PROFILE_DISCOUNT * cycle.precision, constants.MAX_PROFILE_PERIODS / var)
        + 1.0 / var
    )
    gain = min(1.0 / (var * cycle.precision * coverage), constants.MAX_PROFILE_GAIN)
    for i, j in enumerate(observed):
        spread = cycle.start + cycle.bin_count + j
        limit = constants.CYCLE_CLIP * math.sqrt(max(model.bins[spread], cycle.error_variance))
        model.bins[cycle.start + j] += gain * min(max(errors[i], -limit), limit)
        # A bin's spread counts only the error that its neighbours do not share.
        left, right = errors[max(i - 1, 0)], errors[min(i + 1, n - 1)]
        own_error = errors[i] - min(max(errors[i], min(left, right)), max(left, right))
        model.bins[spread] += constants.CYCLE_GAIN * own_error * own_error
    cycle.error_variance += constants.CYCLE_GAIN * (
        min(var, constants.STALE_RATIO * cycle.error_variance) - cycle.error_variance
    )


@kernel
def _follow_phase(model: Record, cycle: Record, observed: Floats, errors: Floats) -> None:
    """Adjust the phase and period of a machine's cycle, which does not follow the clock."""
    product = square = noise = 0.0
    for i, j in enumerate(observed):
        rise = 0.5 * (
            model.bins[cycle.start + (j + 1) % cycle.bin_count]
            - model.bins[cycle.start + (j - 1) % cycle.bin_count]
        )
        product += rise * errors[i]
        square += rise * rise
        noise += errors[i] * errors[i] / len(observed)
    if (
        len(observed) >= constants.MIN_PROFILE_BINS
        and product * product > constants.PHASE_SHIFT_THRESHOLD * square * noise
    ):
        ahead = min(max(product / square, -1.0), 1.0) * cycle.period / cycle.bin_count
        now = cycle.origin + (cycle.period_index + 1) * cycle.period
        cycle.period -= constants.CYCLE_GAIN * ahead
        cycle.origin = (
            now - constants.MAX_PROFILE_GAIN * ahead - (cycle.period_index + 1) * cycle.period
        )


@kernel
def _fill_empty_bins(profile: Floats, spread: Floats) -> None:
    """Interpolate linearly across the bins that have had no observation."""
    n, first, last = len(profile), -1, -1
    for k in range(2 * n):
        if spread[k % n] >= 0.0:
            for i in range(last + 1, k if last >= 0 else 0):
                share = (i - last) / (k - last)
                profile[i % n] = (1.0 - share) * profile[last % n] + share * profile[k % n]
            first, last = k if first < 0 else first, k
            if k >= first + n:
                return


@kernel
def choose(model: Record) -> int:
    """The cycle to subtract. By preference: fast free cycle, week, day, slow free cycle."""
    fast = model.cycles[FREE - 1].period < constants.FAST_CYCLE_SECONDS
    for which in (FREE, WEEK, DAY) if fast else (WEEK, DAY, FREE):
        extra_needed = (
            constants.CYCLE_SCORE_PER_CHANGE * model.recent_changes if which == FREE else 0.0
        )
        needed = min(
            max(extra_needed, constants.CYCLE_SCORE_NEEDED), constants.MAX_FREE_CYCLE_SCORE_NEEDED
        )
        if model.cycles[which - 1].score > (0.0 if which == model.active_cycle else needed):
            return which
    return NO_CYCLE
