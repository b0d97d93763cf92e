"""A series' arrival pattern: how often its observations arrive, and in which hours of the week.

Arrivals are timed by this service's clock, not the sender's. A skewed clock, or an hourly upload of
one-minute data, therefore does no harm.

A request is *paced* if the series' timestamps have advanced about as far as this service's clock
since the request before. A series is *live* after a few paced requests in a row. The timestamps of
a backfill advance much faster, so it never becomes live. A live series stays live until its sender
says that it has ended.
"""

import numpy as np

from models.arrays import Bools, Ints, Record, Records
from models.jit.compiler import kernel

FORMAT = b"\x01"
WEEK_HOURS = 168
# These records are stored as raw bytes. A change to their layout needs a new FORMAT.
ARRIVAL_PATTERN = np.dtype(
    [
        ("series", "<i8"),
        ("first_time", "<i8"),  # the timestamp from which `hours` has been learned
        ("last_time", "<i8"),  # the newest timestamp
        ("arrived", "<i8"),  # when the last request arrived; 0 if none has
        ("gap", "<f4"),  # the usual number of seconds between requests
        ("longest", "<f4"),  # the longest recent gap, in seconds
        ("beats", "i1"),  # a count of paced requests; -1 after a backfill or the series' end
        ("silent", "?"),  # the current silence has been handled
        ("lonely", "i1"),  # a count of consecutive observations that were hours apart
        ("hours", "u1", (WEEK_HOURS // 8,)),  # a bit for each hour of the week that has had data
    ]
)
LIVE_AFTER = 3  # paced requests
MAX_PACED_COUNT = 8
MIN_SILENCE_SECONDS = 10.0
HOUR = 3_600_000_000  # microseconds
SPARSE_AFTER = 4  # observations in a row that were hours apart


@kernel
def tolerated_silence(gap: float, longest: float) -> float:
    """The longest silence, in seconds, that is normal for a series."""
    return max(5.0 * gap, 2.0 * longest, MIN_SILENCE_SECONDS)


@kernel
def _record_request(pattern: Record, time: int, received: int, notify: bool) -> None:
    gap, advance = (received - pattern.arrived) / 1e6, (time - pattern.last_time) / 1e6
    is_paced = notify and 0.0 < advance / 3.0 <= gap <= 3.0 * advance
    if pattern.beats >= LIVE_AFTER and not is_paced:
        pass  # the sender is flushing a buffer, and the series stays live
    elif not notify:
        pattern.beats = -1
    elif pattern.arrived == 0 or pattern.beats < 0:
        pattern.beats = 0
    elif not is_paced:
        pattern.beats = max(pattern.beats - 2, 0)
    else:
        if pattern.beats == 0:
            pattern.gap = pattern.longest = gap
        elif gap < max(tolerated_silence(pattern.gap, pattern.longest), 3600.0):
            # A longer gap is a night, a weekend or an outage, and is not learned.
            capped_gap = min(gap, tolerated_silence(pattern.gap, pattern.longest))
            pattern.longest = max(0.99 * pattern.longest, capped_gap)
        gain = max(1.0 / (pattern.beats + 1), 0.1)
        pattern.gap += gain * (min(gap, 3.0 * pattern.gap) - pattern.gap)
        pattern.beats = min(pattern.beats + 1, MAX_PACED_COUNT)
    pattern.arrived, pattern.last_time, pattern.silent = received, time, False


@kernel
def _reset_stale_hours(pattern: Record, before: int, time: int) -> None:
    """Forget working hours that came from sparse history, or from a short trial long ago."""
    is_dense_now = time - before <= HOUR and pattern.lonely >= SPARSE_AFTER
    was_a_trial = time - before > WEEK_HOURS * HOUR > before - pattern.first_time
    if is_dense_now or was_a_trial:
        pattern.first_time = time
        pattern.hours[:] = 0
    pattern.lonely = min(pattern.lonely + 1, SPARSE_AFTER) if time - before > 3 * HOUR else 0


@kernel
def record_arrivals(
    patterns: Records, indexes: Ints, times: Ints, hours: Ints, received: Ints, notify: Bools
) -> None:
    """Update the patterns from on-time observations.

    Observation i belongs to `patterns[indexes[i]]`, and `hours[i]` is its local time in hours since
    1970. The observations of one series and request must be next to each other.
    """
    for i in range(len(indexes)):
        pattern = patterns[indexes[i]]
        is_same_series = i > 0 and indexes[i - 1] == indexes[i]
        if is_same_series or pattern.arrived:
            previous = times[i - 1] if is_same_series else pattern.last_time
            _reset_stale_hours(pattern, previous, times[i])
        else:
            pattern.first_time, pattern.lonely = times[i], SPARSE_AFTER - 1
        hour = hours[i] % WEEK_HOURS
        pattern.hours[hour // 8] |= 1 << hour % 8
        if i + 1 == len(indexes) or indexes[i + 1] != indexes[i] or received[i + 1] != received[i]:
            _record_request(pattern, times[i], received[i], notify[i])


def working_hours(pattern: Record) -> Bools:
    """The hours of the week in which data is expected.

    With less than a week of history, every day is taken to be alike. With less than a day, every
    hour counts.
    """
    seen = np.unpackbits(pattern["hours"], bitorder="little").astype(bool)
    hours = (pattern["last_time"] - pattern["first_time"]) / 3.6e9
    if hours >= WEEK_HOURS - 1:
        return seen
    if hours >= 23:
        return np.tile(seen.reshape(7, 24).any(axis=0), 7)
    return np.ones(WEEK_HOURS, bool)


def working_seconds(pattern: Record, start: float, end: float) -> float:
    """How much of a span of local time, in seconds since 1970, falls in working hours."""
    hours = working_hours(pattern)
    # Any data makes an hour a working hour, so a shift may cover only part of its first and last
    # hours. Those two are left out, unless no hours would remain.
    inner = hours & np.roll(hours, 1) & np.roll(hours, -1)
    if inner.any() and pattern["gap"] < 3600:
        hours = inner

    def worked_until(moment: float) -> float:
        whole, part = divmod(moment, 3600)
        weeks, hour = divmod(int(whole), WEEK_HOURS)
        return 3600.0 * (weeks * hours.sum() + hours[:hour].sum()) + part * hours[hour]

    return worked_until(end) - worked_until(start)
