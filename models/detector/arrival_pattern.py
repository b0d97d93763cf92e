"""A series' pulse: how often its observations arrive, and in which hours of the week.

Arrivals are timed by our clock, not the sender's, so a skewed clock or an hourly upload of
minute data does no harm. A series is live once a few requests in a row have moved its own time
on about as far as ours; a backfill races ahead, and never is. Once live it stays so, until its
sender says that it has ended.
"""

import numpy as np

from models.arrays import Bools, Ints, Record, Records
from models.jit.compiler import kernel

FORMAT = b"\x01"
WEEK_HOURS = 168
ARRIVAL_PATTERN = np.dtype(
    [
        ("series", "<i8"),
        ("first_time", "<i8"),
        ("last_time", "<i8"),
        ("arrived", "<i8"),  # 0 until something has arrived
        ("gap", "<f4"),  # seconds, as is the next
        ("longest", "<f4"),
        ("beats", "i1"),  # -1 after a backfill, or its end
        ("silent", "?"),
        ("lonely", "i1"),  # observations in a row that came hours after the one before
        ("hours", "u1", (WEEK_HOURS // 8,)),
    ]
)
LIVE_AFTER, MAX_PACED_COUNT = 3, 8
MIN_SILENCE_SECONDS = 10.0
HOUR, SPARSE_AFTER = 3_600_000_000, 4


@kernel
def tolerated_silence(gap: float, longest: float) -> float:
    """The seconds of silence that are still ordinary."""
    return max(5.0 * gap, 2.0 * longest, MIN_SILENCE_SECONDS)


@kernel
def _record_request(p: Record, time: int, received: int, notify: bool) -> None:
    gap, advance = (received - p.arrived) / 1e6, (time - p.last_time) / 1e6
    is_paced = notify and 0.0 < advance / 3.0 <= gap <= 3.0 * advance
    if p.beats >= LIVE_AFTER and not is_paced:
        pass  # a buffer is being flushed, after which it is as live as ever
    elif not notify:
        p.beats = -1
    elif p.arrived == 0 or p.beats < 0:
        p.beats = 0
    elif not is_paced:
        p.beats = max(p.beats - 2, 0)
    else:
        if p.beats == 0:
            p.gap = p.longest = gap
        elif gap < max(
            tolerated_silence(p.gap, p.longest), 3600.0
        ):  # not a night, a weekend or an outage
            p.longest = max(0.99 * p.longest, min(gap, tolerated_silence(p.gap, p.longest)))
        p.gap += max(1.0 / (p.beats + 1), 0.1) * (min(gap, 3.0 * p.gap) - p.gap)
        p.beats = min(p.beats + 1, MAX_PACED_COUNT)
    p.arrived, p.last_time, p.silent = received, time, False


@kernel
def _reset_stale_hours(p: Record, before: int, time: int) -> None:
    """Forget hours that say nothing of the present pace: daily history, or a trial long ago."""
    is_dense_now = time - before <= HOUR and p.lonely >= SPARSE_AFTER
    was_a_trial = time - before > WEEK_HOURS * HOUR > before - p.first_time
    if is_dense_now or was_a_trial:
        p.first_time = time
        p.hours[:] = 0
    p.lonely = min(p.lonely + 1, SPARSE_AFTER) if time - before > 3 * HOUR else 0


@kernel
def record_arrivals(
    pulses: Records, places: Ints, times: Ints, hours: Ints, received: Ints, notify: Bools
) -> None:
    """Take on-time observations, those of one series and request side by side."""
    for i in range(len(places)):
        p = pulses[places[i]]
        follows = i > 0 and places[i - 1] == places[i]
        if follows or p.arrived:
            _reset_stale_hours(p, times[i - 1] if follows else p.last_time, times[i])
        else:
            p.first_time, p.lonely = times[i], SPARSE_AFTER - 1
        hour = hours[i] % WEEK_HOURS
        p.hours[hour // 8] |= 1 << hour % 8
        if i + 1 == len(places) or places[i + 1] != places[i] or received[i + 1] != received[i]:
            _record_request(p, times[i], received[i], notify[i])


def working_hours(pattern: Record) -> Bools:
    """The hours of the week in which to expect data, by as much of a week as has been seen."""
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
    # An hour counts as worked if any data came in it, so a shift may begin or end anywhere in
    # its first and last. They are left out, unless that leaves nothing.
    inner = hours & np.roll(hours, 1) & np.roll(hours, -1)
    if inner.any() and pattern["gap"] < 3600:
        hours = inner

    def until(moment: float) -> float:
        whole, part = divmod(moment, 3600)
        weeks, hour = divmod(int(whole), WEEK_HOURS)
        return 3600.0 * (weeks * hours.sum() + hours[:hour].sum()) + part * hours[hour]

    return until(end) - until(start)
