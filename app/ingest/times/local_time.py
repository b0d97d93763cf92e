"""Convert local times to UTC, also across daylight saving changes.

When clocks go forward, times in the skipped hour are rejected. When they go back, an hour repeats,
and the order of a series' rows shows which copy of that hour each row belongs to.
"""

from dataclasses import dataclass, field
from datetime import timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from app.ingest.parsed import Notes, Parsed
from app.ingest.read_options import option_hint
from models.arrays import Bools
from models.zone_offsets import QUARTER_HOUR
from store.clock import HOUR, rfc3339, to_datetime


@lru_cache(maxsize=65536)
def _utc_offsets(zone: str, quarter: int) -> tuple[int, int]:
    """Return the UTC offset in a local quarter hour, by the rule before and after a clock change.

    The two are equal except in a skipped or repeated hour.
    """
    moment = to_datetime(quarter * QUARTER_HOUR).replace(tzinfo=ZoneInfo(zone))
    before, after = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return before // timedelta(microseconds=1), after // timedelta(microseconds=1)


@dataclass
class _RepeatedHour:
    """The local times that one series has had so far in the repeated hour."""

    last: int
    seen: set[int] = field(default_factory=set)
    has_gone_back: bool = False


class LocalTimeConverter:
    """Use one for a whole file, because the repeated hour may be split between two chunks."""

    def __init__(
        self, zone: str | None, notes: Notes, newest_first: bool = False, now: int | None = None
    ) -> None:
        self._zone, self._notes, self._newest_first, self._now = zone, notes, newest_first, now
        self._repeated_hours: dict[str, _RepeatedHour] = {}

    def convert(self, parsed: Parsed, is_local: Bools) -> None:
        """Convert the times in `parsed` for which `is_local` is true, in place."""
        if not is_local.any():
            return
        advice = (
            "" if self._zone else f"; set {option_hint('timezone', 'Europe/Berlin')} to change that"
        )
        self._notes.add(f"times that name no zone were read as {self._zone or 'UTC'}{advice}")
        if self._zone in (None, "UTC"):
            return
        batch, local = parsed.batch, parsed.batch.times.copy()
        quarters, indexes = np.unique(local // QUARTER_HOUR, return_inverse=True)
        offsets = np.array([_utc_offsets(self._zone, q) for q in quarters.tolist()])[indexes]
        offsets[~is_local] = 0
        batch.times = local - offsets[:, 0]
        for i in np.flatnonzero(offsets[:, 0] > offsets[:, 1]).tolist():
            later = int(local[i] - offsets[i, 1])
            is_now = self._now is not None and abs(later - self._now) < HOUR // 4
            if self._is_second_pass(batch.keys[batch.codes[i]], int(local[i])) or is_now:
                batch.times[i] = later
        skipped = offsets[:, 0] < offsets[:, 1]
        cause = f"does not exist in {self._zone}, because the clocks went forward; check the zone"
        parsed.reject(
            skipped, "time", [f"time: {rfc3339(t)[:-1]} {cause}" for t in local[skipped].tolist()]
        )

    def _is_second_pass(self, key: str, local: int) -> bool:
        """Whether this time is in the later copy of the repeated hour."""
        hour = self._repeated_hours.get(key)
        if not hour or abs(local - hour.last) > 3 * HOUR:
            hour = self._repeated_hours[key] = _RepeatedHour(local)
        hour.has_gone_back |= local > hour.last if self._newest_first else local < hour.last
        is_repeat = hour.has_gone_back or local in hour.seen
        hour.last = local
        hour.seen.add(local)
        return is_repeat != self._newest_first
