"""Turning zone-less local times into instants, through both changes of the clock."""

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
    """The zone's offset at a wall-clock time, as read before and after a change of the clock."""
    moment = to_datetime(quarter * QUARTER_HOUR).replace(tzinfo=ZoneInfo(zone))
    before, after = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return before // timedelta(microseconds=1), after // timedelta(microseconds=1)


@dataclass
class _RepeatedHour:
    """One series' way through the hour that repeats."""

    last: int
    seen: set[int] = field(default_factory=set)
    has_gone_back: bool = False


class LocalTimeConverter:
    """Keeps its place between chunks: the repeated hour may straddle two."""

    def __init__(
        self, zone: str | None, notes: Notes, newest_first: bool = False, now: int | None = None
    ) -> None:
        self._zone, self._notes, self._newest_first, self._now = zone, notes, newest_first, now
        self._repeated_hours: dict[str, _RepeatedHour] = {}

    def convert(self, parsed: Parsed, is_local: Bools) -> None:
        if not is_local.any():
            return
        mend = (
            "" if self._zone else f"; set {option_hint('timezone', 'Europe/Berlin')} to change that"
        )
        self._notes.add(f"times that name no zone were read as {self._zone or 'UTC'}{mend}")
        if self._zone in (None, "UTC"):
            return
        batch, local = parsed.batch, parsed.batch.times.copy()
        quarters, where = np.unique(local // QUARTER_HOUR, return_inverse=True)
        offsets = np.array([_utc_offsets(self._zone, q) for q in quarters.tolist()])[where]
        offsets[~is_local] = 0
        batch.times = local - offsets[:, 0]
        for i in np.flatnonzero(offsets[:, 0] > offsets[:, 1]).tolist():
            later = int(local[i] - offsets[i, 1])
            is_now = self._now is not None and abs(later - self._now) < HOUR // 4
            if self._is_second_pass(batch.keys[batch.codes[i]], int(local[i])) or is_now:
                batch.times[i] = later
        skipped = offsets[:, 0] < offsets[:, 1]
        cause = f"never happened in {self._zone}, whose clocks went forward; check the zone"
        parsed.reject(
            skipped, "time", [f"time: {rfc3339(t)[:-1]} {cause}" for t in local[skipped].tolist()]
        )

    def _is_second_pass(self, key: str, local: int) -> bool:
        passage = self._repeated_hours.get(key)
        if not passage or abs(local - passage.last) > 3 * HOUR:
            passage = self._repeated_hours[key] = _RepeatedHour(local)
        passage.has_gone_back |= (
            local > passage.last if self._newest_first else local < passage.last
        )
        is_again = passage.has_gone_back or local in passage.seen
        passage.last = local
        passage.seen.add(local)
        return is_again != self._newest_first
