"""Noticing a sender whose clock has jumped: its readings come at their usual pace, but all late.

One stamp from the future has that effect, and so has a clock that is set back.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from models.arrays import Ints
from store.alerts import alerts, by_kind
from store.clock import SECOND
from store.settings.settings_tree import SettingsTree
from store.timeseries.points import runs
from workers.detection import no_data
from workers.detection.arrival_order import Arrivals
from workers.detection.loaded_series import LoadedSeries
from workers.notify.escalation import alert_escalation

PACED_REQUESTS_TO_ALERT = 3  # requests that follow the first at the pace of the clock


class _Run(NamedTuple):
    first_time: int
    time: int
    received: int
    paced: int


class ClockJumpMonitor:
    def __init__(self, connection: sa.Connection, shard: int) -> None:
        self._runs: dict[int, _Run] = {}  # by series id
        self._alerted = by_kind.series_with_unresolved(connection, shard, "clock")

    def record_on_time(self, connection: sa.Connection, ids: Ints, now: int) -> None:
        """These series have sent something on time."""
        if self._runs or self._alerted:
            heard = set(ids.tolist())
            self._runs = {id_: run for id_, run in self._runs.items() if id_ not in heard}
            by_kind.resolve_for_series(
                connection, list(heard & self._alerted), "clock", "resumed", now
            )
            self._alerted -= heard

    def record_behind(self, ids: Ints, behind: Arrivals) -> list[int]:
        """Take rows that are not after their series' latest. Return the places of the paced."""
        places = []
        for id_, at in runs(ids):
            time, received = behind.times.item(at.stop - 1), behind.received.item(at.stop - 1)
            run = self._runs.get(id_)
            if run and 0 < (time - run.time) / 3 <= received - run.received <= 3 * (
                time - run.time
            ):
                self._runs[id_] = _Run(run.first_time, time, received, run.paced + 1)
                places.append(at.stop - 1)
            else:
                self._runs[id_] = _Run(time, time, received, 0)
        return places

    def raise_alerts(
        self,
        connection: sa.Connection,
        filters: LoadedSeries,
        tree: SettingsTree,
        slots: Sequence[int],
        ids: Sequence[int],
        now: int,
    ) -> list[int]:
        """Return the ids of the series that have a new one."""
        new: list[dict[str, Any]] = []
        for slot, id_ in zip(slots, ids, strict=True):
            run, key = self._runs.get(id_), filters.keys[slot]
            if run and run.paced == PACED_REQUESTS_TO_ALERT and id_ not in self._alerted:
                facts = {
                    "id": alerts.alert_id(f"{key}\nclock", run.received),
                    "onset": run.received,
                    "detected_at": run.received,
                    "before": filters.last_times.item(slot) / SECOND,
                    "after": run.first_time / SECOND,
                    "interval": (run.time - run.first_time) / SECOND / PACED_REQUESTS_TO_ALERT,
                }
                settings = tree.effective("series", key)
                new.append(no_data.arrival_alert(id_, key, "clock", settings) | facts)
        alerts.open_new(connection, new, now)
        alert_escalation.start(connection, tree, [alert["id"] for alert in new], now)
        self._alerted.update(raised := [alert["series_id"] for alert in new])
        return raised
