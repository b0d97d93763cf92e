"""Time units and conversions. In the service, a time is an int: microseconds since 1970, UTC."""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import TypeAlias

SECOND = 1_000_000
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)

Clock: TypeAlias = Callable[[], int]


def now() -> int:
    return time.time_ns() // 1000


def to_datetime(instant: int) -> datetime:
    return _EPOCH + instant * _MICROSECOND


def from_datetime(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def rfc3339(instant: int) -> str:
    return to_datetime(instant).isoformat().replace("+00:00", "Z")


def from_rfc3339(text: str) -> int:
    return from_datetime(datetime.fromisoformat(text))


def rfc3339_or_none(instant: int | None) -> str | None:
    return None if instant is None else rfc3339(instant)


# These stay clear of the limits of `datetime`, so that any time zone's offset can be applied.
EARLIEST = from_datetime(datetime(1, 1, 3, tzinfo=UTC))
LATEST = from_datetime(datetime(9999, 12, 29, tzinfo=UTC))
