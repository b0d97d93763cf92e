"""Cycles: a day, a week and one free period, each learned as a profile over its turn.

All three learn in the background from the raw observations. At the end of each turn a profile
is scored on that turn, which it has not seen, against doing without it. The filter subtracts
the one that has earned it, and distrusts the bins in which that profile is unreliable.
"""

import math

import numpy as np

from models.arrays import Floats, Record
from models.detector import constants as K
from models.detector.constants import DAY_SECONDS
from models.detector.filter.state import DAY, DAY_BINS, FREE, NO_CYCLE, WEEK, WEEK_BINS
from models.jit.compiler import kernel

WEEK_SECONDS, YEAR_SECONDS = 7 * DAY_SECONDS, 365.2425 * DAY_SECONDS
EMPTY_BIN = -1.0  # the spread of a bin that has held no observation
_MOST_A_TURN = K.CYCLE_SCORE_NEEDED + 1.0


@kernel
def begin(f: Record, which: int, period: float, bins: int, origin: float) -> None:
    c = f.cycles[which - 1]
    c.start = 0 if which == DAY else 3 * (DAY_BINS if which == WEEK else DAY_BINS + WEEK_BINS)
    c.period, c.bins, c.origin, c.centre = period, bins, origin, 0.5
    c.count = c.slot = c.turn = 0
    c.gain = 0.0
    _forget(f, c)
    f.bins[c.start + 2 * bins : c.start + 3 * bins] = np.nan


@kernel
def begin_calendar(f: Record, local: float) -> None:
    begin(f, DAY, DAY_SECONDS, DAY_BINS, local - local % (DAY_SECONDS / DAY_BINS))
    begin(f, WEEK, WEEK_SECONDS, WEEK_BINS, local - local % (WEEK_SECONDS / WEEK_BINS))


@kernel
def _forget(f: Record, c: Record) -> None:
    f.bins[c.start : c.start + c.bins] = 0.0
    f.bins[c.start + c.bins : c.start + 2 * c.bins] = EMPTY_BIN
    c.turns = 0
    c.precision = c.usual = 0.0


@kernel
def _tilt(f: Record, c: Record, j: int) -> float:
    """The profile's slope inside bin j, limited so that a shift's sharp edge stays sharp."""
    here = f.bins[c.start + j]
    left = here - f.bins[c.start + (j - 1 if j else c.bins - 1)]
    right = f.bins[c.start + (j + 1 if j + 1 < c.bins else 0)] - here
    return 2.0 * left * right / (left + right) if left * right > 0.0 else 0.0


@kernel
def _position(c: Record, which: int, time: float, cadence: float) -> float:
    """In bins since the origin. A clock a little early must not put 06:00 in the bin before."""
    width = c.period / c.bins
    early = 0.0 if which == FREE else K.MIN_TIME_STEP * min(cadence, 2.0 * width)
    return (time + early - c.origin) / width


@kernel
def _profile_at(f: Record, c: Record, j: int, inside: float) -> float:
    return f.bins[c.start + j] + _tilt(f, c, j) * (inside - c.centre)


@kernel
def predict(f: Record, which: int, time: float, cadence: float) -> float:
    c = f.cycles[which - 1]
    position = _position(c, which, time, cadence)
    return _profile_at(f, c, math.floor(position) % c.bins, position % 1.0)


@kernel
def observe(f: Record, which: int, time: float, x: float, cadence: float) -> tuple[float, float]:
    """Learn from `x`; return what the profile expected at this time, and that bin's spread."""
    c = f.cycles[which - 1]
    if c.period <= (K.MAX_SPIKE_ROWS + 0.5) * cadence:
        return 0.0, 0.0
    position = _position(c, which, time, cadence)
    slot = math.floor(position)
    if slot != c.slot:
        _close_bin(f, c)
        if slot // c.bins > c.turn:
            _close_turn(f, c, which)
            c.turn = slot // c.bins
        c.slot = slot
    j, inside = slot % c.bins, position - slot
    c.centre += (inside - c.centre) * min(cadence * c.bins / c.period, 1.0) * K.FAST_GAIN
    expected = _profile_at(f, c, j, inside)
    if c.count == 0:
        c.total = c.squares = 0.0
    c.count += 1
    moved = x - expected - c.total
    c.total += moved / c.count
    c.squares += moved * (x - expected - c.total)
    return expected, f.bins[c.start + c.bins + j]


@kernel
def _close_bin(f: Record, c: Record) -> None:
    if c.count:
        j = c.start + c.slot % c.bins
        f.bins[j + 2 * c.bins] = f.bins[j] + c.total
        if f.bins[j + c.bins] >= 0.0:
            f.bins[j + c.bins] += K.CYCLE_GAIN * (c.squares / c.count - f.bins[j + c.bins])
        c.count = 0


@kernel
def _roughness(values: Floats) -> float:
    """The mean absolute error of the best AR(1) forecast of `values`."""
    mean = values.mean()
    across = square = total = 0.0
    for i in range(1, len(values)):
        across += (values[i] - mean) * (values[i - 1] - mean)
        square += (values[i - 1] - mean) ** 2
    phi = min(max(across / (square + 1e-300), 0.0), 1.0)
    for i in range(1, len(values)):
        total += abs(values[i] - mean - phi * (values[i - 1] - mean))
    return total / (len(values) - 1)


@kernel
def _close_turn(f: Record, c: Record, which: int) -> None:
    profile = f.bins[c.start : c.start + c.bins]
    spread = f.bins[c.start + c.bins : c.start + 2 * c.bins]
    turn = f.bins[c.start + 2 * c.bins : c.start + 3 * c.bins]
    seen, known = np.empty(c.bins, np.int64), 0
    n = 0
    for j in range(c.bins):
        known += spread[j] >= 0.0
        if not math.isnan(turn[j]) and (spread[j] >= 0.0 or c.turns == 0):
            seen[n] = j
            n += 1
    if n < 3 and known < K.MIN_PROFILE_BINS:
        _forget(f, c)
    elif n >= 3:
        level, trend, middle = _learn_turn(f, c, which, seen[:n], n / max(known, n))
        for j in range(c.bins):
            if spread[j] < 0.0 and not math.isnan(turn[j]) and c.turns:
                profile[j], spread[j] = turn[j] - level - trend * (j - middle), c.usual
        _fill_unseen(profile, spread)
    turn[:] = np.nan


@kernel
def _learn_turn(
    f: Record, c: Record, which: int, seen: Floats, coverage: float
) -> tuple[float, float, float]:
    """Score and update the profile; return the turn's level, its trend a bin, and its middle."""
    profile = f.bins[c.start : c.start + c.bins]
    turn = f.bins[c.start + 2 * c.bins : c.start + 3 * c.bins]
    n = len(seen)
    level = middle = 0.0
    for j in seen:
        level += (turn[j] - profile[j]) / n
        middle += j / n
    # Turns are counted from the last one, so that a float32 holds the position exactly enough.
    since = (c.turn - c.last_turn) * c.bins + middle - c.last_position
    trend = (level - c.last_mean) / since if c.turns else 0.0
    c.last_mean, c.last_position, c.last_turn = level, middle, c.turn
    c.turns += 1
    if c.turns == 1:
        return level, trend, middle
    if c.turns == 2:  # the first turn could not tell a trend from the cycle
        for j in range(c.bins):
            profile[j] -= trend * (j - middle)
    plain, errors = np.empty(n), np.empty(n)
    for i, j in enumerate(seen):
        plain[i] = turn[j] - level - trend * (j - middle)
        errors[i] = plain[i] - profile[j]
    rival, own = _roughness(plain), _roughness(errors)
    if which == WEEK:  # a week must also beat its own average day
        for i, j in enumerate(seen):
            plain[i] -= profile[j % 24 :: 24].mean()
        rival = min(rival, _roughness(plain))
    small = 1e-3 * rival + 1e-30
    gain = (n - 2) * math.log((rival + small) / (own + small))
    if which == FREE and c.period != YEAR_SECONDS and _is_staircase(plain, trend * c.bins):
        gain = min(gain, K.WORST_PERIOD_SCORE)
    gain = min(
        max(gain, K.WORST_PERIOD_SCORE if which == f.active else -_MOST_A_TURN), _MOST_A_TURN
    )
    c.gain = max(
        K.CYCLE_SCORE_DISCOUNT * c.gain + gain,
        min(K.CYCLE_SCORE_DISCOUNT * c.gain, K.WORST_PERIOD_SCORE),
    )
    if own > 2.0 * rival and c.gain <= 0.0:
        _forget(f, c)
    else:
        if which == FREE and c.period != YEAR_SECONDS:
            _follow_phase(f, c, seen, errors)
        _update_profile(f, c, seen, errors, coverage)
    return level, trend, middle


@kernel
def _is_staircase(turn: Floats, rise: float) -> bool:
    """Even steps, less their trend, are a sawtooth. But a cycle comes back to where it began."""
    return bool(abs(rise) > 0.5 * (turn.max() - turn.min()))


@kernel
def reject(f: Record) -> None:
    """Stop using the present cycle, without waiting for the end of its turn."""
    f.cycles[f.active - 1].gain = -_MOST_A_TURN


@kernel
def _update_profile(f: Record, c: Record, seen: Floats, errors: Floats, coverage: float) -> None:
    """Move the profile towards the turn: less for a disturbed turn, and never far in one bin."""
    n = len(seen)
    var = 1e-30
    for error in errors:
        var += error * error / n
    if c.turns == 2:
        c.precision, c.usual = 1.0 / var, var
    c.precision = min(K.PROFILE_DISCOUNT * c.precision, K.MAX_PROFILE_PERIODS / var) + 1.0 / var
    gain = min(1.0 / (var * c.precision * coverage), K.MAX_PROFILE_GAIN)
    for i, j in enumerate(seen):
        spread = c.start + c.bins + j
        limit = K.CYCLE_CLIP * math.sqrt(max(f.bins[spread], c.usual))
        f.bins[c.start + j] += gain * min(max(errors[i], -limit), limit)
        # Only what sets a bin apart from its neighbours is the bin's own unreliability.
        left, right = errors[max(i - 1, 0)], errors[min(i + 1, n - 1)]
        apart = errors[i] - min(max(errors[i], min(left, right)), max(left, right))
        f.bins[spread] += K.CYCLE_GAIN * apart * apart
    c.usual += K.CYCLE_GAIN * (min(var, K.STALE_RATIO * c.usual) - c.usual)


@kernel
def _follow_phase(f: Record, c: Record, seen: Floats, errors: Floats) -> None:
    """A machine's cycle keeps no clock: lock on to its phase and period."""
    along = square = noise = 0.0
    for i, j in enumerate(seen):
        rise = 0.5 * (f.bins[c.start + (j + 1) % c.bins] - f.bins[c.start + (j - 1) % c.bins])
        along += rise * errors[i]
        square += rise * rise
        noise += errors[i] * errors[i] / len(seen)
    if len(seen) >= K.MIN_PROFILE_BINS and along * along > K.PHASE_SHIFT_THRESHOLD * square * noise:
        ahead = min(max(along / square, -1.0), 1.0) * c.period / c.bins
        now = c.origin + (c.turn + 1) * c.period
        c.period -= K.CYCLE_GAIN * ahead
        c.origin = now - K.MAX_PROFILE_GAIN * ahead - (c.turn + 1) * c.period


@kernel
def _fill_unseen(profile: Floats, spread: Floats) -> None:
    """Draw a straight line through the bins that have held no observation."""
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
def choose(f: Record) -> int:
    """The cycle to subtract: a fast machine cycle first, then a week, a day, a slow free one."""
    fast = f.cycles[FREE - 1].period < K.FAST_CYCLE_SECONDS
    for which in (FREE, WEEK, DAY) if fast else (WEEK, DAY, FREE):
        asked = K.CYCLE_SCORE_PER_CHANGE * f.restless if which == FREE else 0.0
        needed = min(max(asked, K.CYCLE_SCORE_NEEDED), K.MAX_FREE_CYCLE_SCORE_NEEDED)
        if f.cycles[which - 1].gain > (0.0 if which == f.active else needed):
            return which
    return NO_CYCLE
