"""Noticing that a shard's series have gone silent, and that they are back."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import sqlalchemy as sa

from models.arrays import Bools, Ints
from models.detector import arrival_pattern
from models.zone_offsets import utc_offsets
from store.alerts import alerts
from store.alerts.by_kind import resolve_for_series, series_with_unresolved
from store.clock import HOUR, LATEST, MINUTE, SECOND
from store.db import tables
from store.db.database import select_in, upsert
from store.settings.effective_settings import alert_metadata_of
from store.settings.settings_tree import SettingsTree
from workers.detection.arrival_order import Arrivals
from workers.notify.escalation import alert_escalation

log = logging.getLogger(__name__)

_A = tables.alerts.c
# Beside each pulse, and never saved: its own `no_data_after` (0 until looked up), and the time
# before which it cannot be overdue.
_SCAN_CACHE = np.dtype([("chosen", "f8"), ("look_at", "i8")])


def _load_patterns(connection: sa.Connection, shard: int) -> np.ndarray[Any, Any]:
    query = sa.select(tables.pulses.c.state).where(tables.pulses.c.shard == shard)
    saved = connection.scalar(query) or arrival_pattern.FORMAT
    if saved[0] > arrival_pattern.FORMAT[0]:
        raise ValueError(f"pulse format {saved[0]} needs a newer release")
    if (
        saved[:1] != arrival_pattern.FORMAT
        or (len(saved) - 1) % arrival_pattern.ARRIVAL_PATTERN.itemsize
    ):
        log.warning("shard %d learns its series' pace again: what was saved is damaged", shard)
        saved = arrival_pattern.FORMAT
    return np.frombuffer(saved[1:], arrival_pattern.ARRIVAL_PATTERN).copy()


def arrival_alert(id_: int, key: str, kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    """What the alerts on a series' arrivals have in common."""
    words = {"priority": settings["priority"] or "medium", "about": alert_metadata_of(settings)}
    return {"series_id": id_, "series": key, "kind": kind, "tone": "pain", "notify": True, **words}


class NoDataMonitor:
    def __init__(self, connection: sa.Connection, shard: int) -> None:
        self._shard = shard
        self._patterns = _load_patterns(connection, shard)  # by series id
        self._scan_cache = np.zeros(len(self._patterns), _SCAN_CACHE)
        self._revision: str | None = None
        self._alerted = series_with_unresolved(connection, shard, "no_data")
        self.has_unsaved_changes = False

    def _indexes_of(self, ids: Ints) -> Ints:
        places = np.searchsorted(self._patterns["series"], ids)
        if places.max() >= len(self._patterns) or (self._patterns["series"][places] != ids).any():
            known, everyone = self._patterns, np.union1d(self._patterns["series"], ids)
            notes, moved = self._scan_cache, np.searchsorted(everyone, known["series"])
            self._patterns = np.zeros(len(everyone), arrival_pattern.ARRIVAL_PATTERN)
            self._scan_cache = np.zeros(len(everyone), _SCAN_CACHE)
            self._patterns["series"] = everyone
            self._patterns[moved], self._scan_cache[moved] = known, notes
            return np.searchsorted(everyone, ids)
        return places

    def record_arrivals(
        self, connection: sa.Connection, ids: Ints, rows: Arrivals, offsets: Ints, now: int
    ) -> None:
        """Take on-time observations, and end the alerts of series that have spoken again."""
        if not len(ids):
            return
        places, hours = self._indexes_of(ids), (rows.times + offsets * SECOND) // HOUR
        arrival_pattern.record_arrivals(
            self._patterns, places, rows.times, hours, rows.received, rows.notify
        )
        self._scan_cache["look_at"][places], self.has_unsaved_changes = 0, True
        if self._alerted:
            self.resolve_alerts(connection, ids.tolist(), "resumed", now)

    def record_late_arrivals(self, ids: Ints, received: Ints) -> None:
        """Late observations say nothing of a series' pace, but they are no silence."""
        if len(ids):
            places = self._indexes_of(ids)
            is_known = self._patterns["arrived"][places] > 0
            np.maximum.at(self._patterns["arrived"], places[is_known], received[is_known])
            self._patterns["silent"][places], self.has_unsaved_changes = False, True

    def retire(self, connection: sa.Connection, ids: Ints, times: Ints, now: int) -> Bools:
        """Their senders said at these times that they have ended. Return which have stayed so."""
        places = self._indexes_of(ids)
        has_ended = self._patterns["last_time"][places] <= times
        self._patterns["beats"][places[has_ended]] = -1
        self.resolve_alerts(connection, ids[has_ended].tolist(), "retired", now)
        self.save(connection)
        return has_ended

    def resolve_alerts(
        self, connection: sa.Connection, ids: list[int], resolution: str, now: int
    ) -> None:
        if back := self._alerted.intersection(ids):
            resolve_for_series(connection, list(back), "no_data", resolution, now)
            self._alerted -= back
            self.save(connection)

    def are_silent(self, ids: Ints, waits: Ints, since: int, until: int) -> Bools:
        """Which have sent nothing for this long, nor for two usual gaps. A backfill never has."""
        places = self._indexes_of(ids)
        p = self._patterns[places]
        silence = until - np.maximum(p["arrived"], since)
        return (p["beats"] >= 0) & (silence >= np.maximum(waits, 2 * SECOND * p["gap"]))

    def _candidates(self, tree: SettingsTree, until: int) -> Ints:
        p, notes = self._patterns, self._scan_cache
        if tree.revision != self._revision:
            self._revision, notes[:] = tree.revision, 0
        silence = (until - p["arrived"]) / SECOND
        usual = np.maximum(
            np.maximum(5 * p["gap"], 2 * p["longest"]), arrival_pattern.MIN_SILENCE_SECONDS
        )
        suspect = (p["beats"] >= arrival_pattern.LIVE_AFTER) & (silence > usual)
        if limits := [seconds for _, seconds in tree.overrides_of("no_data_after")]:
            limit = np.where(notes["chosen"] > 0, notes["chosen"], min(limits))
            suspect |= (p["beats"] >= 0) & (silence > limit)
        return np.flatnonzero(suspect & ~p["silent"] & (notes["look_at"] <= until))

    def overdue(
        self, connection: sa.Connection, tree: SettingsTree, since: int, until: int
    ) -> list[dict[str, Any]]:
        """New alerts, given that all that was sent from `since` to `until` has been heard."""
        p, places = self._patterns, self._candidates(tree, until)
        query = sa.select(tables.series.c.id, tables.series.c.key)
        keys = dict(select_in(connection, query, tables.series.c.id, p["series"][places].tolist()))
        found = []
        for place in places.tolist():
            own, id_ = p[place], p["series"].item(place)
            if id_ not in keys or id_ in self._alerted:
                own["silent"] = True
                continue
            settings = tree.effective("series", keys[id_])
            look_at = _earliest_overdue(own, settings, since, until)
            if look_at <= until:
                last, arrived, gap = int(own["last_time"]), int(own["arrived"]), float(own["gap"])
                times = {"onset": last, "detected_at": last + until - arrived, "interval": gap}
                name = {"id": alerts.alert_id(keys[id_], arrived, no_data=True)}
                found.append(arrival_alert(id_, keys[id_], "no_data", settings) | name | times)
                look_at = until + min(round(gap * SECOND), MINUTE)  # should it turn out excused
            self._scan_cache[place] = (settings["no_data_after"] or np.inf, look_at)
        return found

    def confirmed(
        self, found: list[dict[str, Any]], newest: Callable[[str], int], loaded_at: int
    ) -> list[dict[str, Any]]:
        """Pulses are saved every few seconds, so those that were loaded may lack an arrival."""
        sure = []
        for alert in found:
            [place] = self._indexes_of(np.array([alert["series_id"]]))
            own = self._patterns[place]
            if own["arrived"] < loaded_at and (time := newest(alert["series"])) > own["last_time"]:
                own["arrived"], own["last_time"], self.has_unsaved_changes = loaded_at, time, True
                self._scan_cache["look_at"][place] = 0
            else:
                sure.append(alert)
        return sure

    def raise_alerts(
        self, connection: sa.Connection, tree: SettingsTree, found: list[dict[str, Any]], now: int
    ) -> None:
        known = {row.id for row in alerts.by_ids(connection, [row["id"] for row in found])}
        new = [row for row in found if row["id"] not in known]
        alerts.open_new(connection, new, now)
        alert_escalation.start(connection, tree, [row["id"] for row in new], now)
        ids = [row["series_id"] for row in found]
        self._alerted.update(ids)
        self._patterns["silent"][self._indexes_of(np.array(ids))] = True
        self.save(connection)

    def save(self, connection: sa.Connection) -> None:
        state = arrival_pattern.FORMAT + self._patterns.tobytes()
        upsert(connection, tables.pulses, [{"shard": self._shard, "state": state}])
        self.has_unsaved_changes = False


def _earliest_overdue(own: Any, settings: dict[str, Any], since: int, until: int) -> int:
    """The soonest that a series can be overdue, unless it sends again. `until` if it already is."""
    arrived, gap, chosen = int(own["arrived"]), float(own["gap"]), settings["no_data_after"]
    if not settings["no_data"] or (not chosen and own["beats"] < arrival_pattern.LIVE_AFTER):
        return LATEST
    limit = chosen or arrival_pattern.tolerated_silence(gap, float(own["longest"]))
    # After our own downtime a sender needs a turn or two, and time to retry.
    grace = min(limit, max(2 * gap, 60.0))
    earliest = max(arrived + round(limit * SECOND), since + round(grace * SECOND)) + 1
    if chosen or earliest > until:
        return max(earliest, until)
    span = np.array([own["last_time"], own["last_time"] + until - arrived])
    start, end = span / SECOND + utc_offsets(settings["timezone"], span)
    lacking = limit * min(1.0, 3600 / gap) - arrival_pattern.working_seconds(own, start, end)
    if lacking < 0:
        return until
    rest_of_hour = 3600 - end % 3600
    is_resting = not arrival_pattern.working_seconds(own, end, end + rest_of_hour)
    return until + round((lacking + is_resting * rest_of_hour) * SECOND) + 1
