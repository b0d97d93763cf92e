"""Raises a `clock` alert when a series' observations arrive at a steady pace but are all late.

That happens when the sender's clock is set back, or after one timestamp from the future.
"""

from collections.abc import Sequence
from typing import NamedTuple

from models.arrays import Ints
from store.alerts import alerts, by_kind
from store.alerts.records import NewAlert
from store.clock import SECOND
from store.db.database import Connection
from store.settings.settings_tree import SettingsTree
from store.timeseries import points
from workers.detection import no_data
from workers.detection.arrival_order import Arrivals
from workers.detection.loaded_series import LoadedSeries
from workers.notify.escalation import alert_escalation

PACED_REQUESTS_TO_ALERT = 3  # in a row, after the first late request


class _LateStreak(NamedTuple):
    """Consecutive requests for one series whose observations were late."""

    first_time: int  # the last timestamp in the first request
    time: int  # the last timestamp in the latest request
    received: int  # when the latest request arrived
    paced_requests: int

    def is_continued_by(self, time: int, received: int) -> bool:
        """Whether a request is paced: the sender's clock has advanced about as far as ours."""
        advance = time - self.time
        return 0 < advance / 3 <= received - self.received <= 3 * advance


class ClockJumpMonitor:
    """The `clock` alerts of one shard's series."""

    def __init__(self, connection: Connection, shard: int) -> None:
        self._streaks: dict[int, _LateStreak] = {}  # by series id
        self._alerted = by_kind.series_with_unresolved(connection, shard, "clock")

    def record_on_time(self, connection: Connection, ids: Ints, now: int) -> None:
        """End the streaks and alerts of series that have sent an observation on time."""
        if self._streaks or self._alerted:
            on_time = set(ids.tolist())
            self._streaks = {
                id_: streak for id_, streak in self._streaks.items() if id_ not in on_time
            }
            resumed = list(on_time & self._alerted)
            by_kind.resolve_for_series(connection, resumed, "clock", "resumed", now)
            self._alerted -= on_time

    def record_behind(self, ids: Ints, behind: Arrivals) -> list[int]:
        """Record observations that are not newer than their series' latest one.

        For each series whose request was paced, return the index of its last observation.
        """
        paced = []
        for id_, rows in points.runs(ids):
            last = rows.stop - 1
            time, received = behind.times.item(last), behind.received.item(last)
            streak = self._streaks.get(id_)
            if streak and streak.is_continued_by(time, received):
                count = streak.paced_requests + 1
                self._streaks[id_] = _LateStreak(streak.first_time, time, received, count)
                paced.append(last)
            else:
                self._streaks[id_] = _LateStreak(time, time, received, 0)
        return paced

    def raise_alerts(
        self,
        connection: Connection,
        filters: LoadedSeries,
        tree: SettingsTree,
        slots: Sequence[int],
        ids: Sequence[int],
        now: int,
    ) -> list[int]:
        """Raise an alert for each of these series whose streak is long enough. Return their ids."""
        new: list[NewAlert] = []
        for slot, id_ in zip(slots, ids, strict=True):
            streak, key = self._streaks.get(id_), filters.keys[slot]
            if not streak or id_ in self._alerted:
                continue
            if streak.paced_requests == PACED_REQUESTS_TO_ALERT:
                seconds = (streak.time - streak.first_time) / SECOND
                alert = no_data.arrival_alert(
                    id_,
                    key,
                    "clock",
                    tree.effective("series", key),
                    alert_id=alerts.alert_id(f"{key}\nclock", streak.received),
                    onset=streak.received,
                    detected_at=streak.received,
                    interval=seconds / PACED_REQUESTS_TO_ALERT,
                )
                # The sender's clock jumped from `before` to `after`.
                alert["before"] = filters.last_times.item(slot) / SECOND
                alert["after"] = streak.first_time / SECOND
                new.append(alert)
        alerts.open_new(connection, new, now)
        alert_escalation.start(connection, tree, [alert["id"] for alert in new], now)
        raised = [alert["series_id"] for alert in new]
        self._alerted.update(raised)
        return raised
