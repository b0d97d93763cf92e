"""Times of day in a time zone: a silence's quiet hours, a receiver's hours, and digest times.

When the clocks change, a time of day that occurs twice means the first one. A time that is skipped
is read with the offset from before the change, so 02:30 becomes 03:30. Each happens once a day.
"""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from store.alerts.records import QuietHours
from store.clock import from_datetime, to_datetime

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# Hours repeat each week. A change of the clocks can spoil one occurrence, so two are looked at.
_DAYS_AHEAD = 15


def end_of_current_period(hours: QuietHours, now: int) -> int | None:
    """When the hours that include `now` end, or None if `now` is outside them."""
    return next((end for start, end in _periods(hours, now, 0) if start <= now < end), None)


def is_within(hours: QuietHours | None, now: int) -> bool:
    """No hours means always."""
    return hours is None or end_of_current_period(hours, now) is not None


def next_start_or_end(hours: QuietHours, now: int) -> int:
    return min(
        edge for period in _periods(hours, now, _DAYS_AHEAD) for edge in period if edge > now
    )


def next_time_of_day(
    times: Sequence[str], timezone: str, hours: QuietHours | None, now: int
) -> int | None:
    """The first of these times of day that is after `now` and within the hours, if any is."""
    instants = sorted(
        _instant(day, time_of_day, timezone)
        for day in _days(timezone, now, _DAYS_AHEAD)
        for time_of_day in times
    )
    return next((at for at in instants if at > now and is_within(hours, at)), None)


def _periods(hours: QuietHours, now: int, days_ahead: int) -> Iterator[tuple[int, int]]:
    """Each start and end. Hours that pass midnight belong to the day on which they start."""
    start, end, timezone = hours["start"], hours["end"], hours["timezone"]
    for day in _days(timezone, now, days_ahead):
        if DAYS[day.weekday()] in hours["days"]:
            end_day = day + timedelta(days=end <= start)
            yield _instant(day, start, timezone), _instant(end_day, end, timezone)


def _days(timezone: str, now: int, days_ahead: int) -> list[date]:
    """The local dates from yesterday on."""
    today = to_datetime(now).astimezone(ZoneInfo(timezone)).date()
    return [today + timedelta(days=offset) for offset in range(-1, days_ahead + 1)]


def _instant(day: date, time_of_day: str, timezone: str) -> int:
    return from_datetime(datetime.combine(day, time.fromisoformat(time_of_day), ZoneInfo(timezone)))
