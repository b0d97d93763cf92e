"""Offsets of a time zone from UTC, for many instants at once."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from models.arrays import Ints

QUARTER_HOUR = 900_000_000  # microseconds; clocks change only on a quarter of an hour
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@lru_cache(maxsize=65536)
def _offset(zone: str, quarter: int) -> int:
    offset = (_EPOCH + timedelta(minutes=15 * quarter)).astimezone(ZoneInfo(zone)).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def utc_offsets(zone: str, times: Ints) -> Ints:
    """How many seconds the zone is ahead of UTC at each of `times` (given in microseconds)."""
    if zone == "UTC":
        return np.zeros(len(times), np.int64)
    quarters, indices = np.unique(times // QUARTER_HOUR, return_inverse=True)
    return np.array([_offset(zone, quarter) for quarter in quarters.tolist()], np.int64)[indices]
