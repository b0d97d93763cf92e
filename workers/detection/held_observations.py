"""Observations that wait for the state of their machine.

The state may come in a later request, and to another worker. So an observation that is newer than
its state's last reading is held, in a row, until the state has caught up or is plainly not coming.
"""

from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import sqlalchemy as sa

from models.arrays import Bools, Ints
from models.detector.active_when import RunStateRule
from models.detector.relations.time_grid import Observed
from store.clock import EARLIEST, MINUTE, SECOND
from store.db.database import in_slices
from store.db.tables import held
from store.paths import shard_of
from store.queue.batch import Entry
from store.queue.key_list import SeriesKeyList
from store.services import Services
from store.settings.effective_settings import active_when_of
from store.settings.settings_tree import SettingsTree
from store.timeseries.tombstones import Tombstones
from workers.detection import run_states

MAX_WAIT = MINUTE  # for a state that is due
MIN_WAIT = 5 * SECOND  # for one that is sent only when it changes, or seldom


class HeldObservations:
    def __init__(
        self, services: Services, connection: sa.Connection, shard: int, tombstones: Tombstones
    ) -> None:
        self._services, self._shard = services, shard
        self._held: list[tuple[int | None, Entry]] = []
        self._dropped: list[int] = []
        query = held.select().where(held.c.shard == shard).order_by(held.c.id)
        for row in connection.execute(query):
            alive = tombstones.without_deleted(entry := Entry.decode(row.entry))
            self._dropped += [] if alive is entry else [row.id]
            self._held += [(row.id if alive is entry else None, alive)] if alive else []
        self._held.sort(key=lambda pair: pair[1].received)  # what is left of one gets a new row
        self._revision: str | None = None
        self._is_used = False
        self._switches: WeakKeyDictionary[SeriesKeyList, dict[RunStateRule, list[int]]] = (
            WeakKeyDictionary()
        )

    def __bool__(self) -> bool:
        return bool(self._held)

    def keys(self) -> set[str]:
        return {key for _, entry in self._held for key in entry.batch.keys}

    def hold_and_release(self, new: list[Entry], tree: SettingsTree) -> list[Entry]:
        """Take new entries; return all that can be filtered now, in order of arrival."""
        if tree.revision != self._revision:
            self._revision, self._is_used = tree.revision, bool(tree.overrides_of("active_when"))
            self._switches.clear()
        if not (self._is_used or self._held):
            return new
        entries = [*self._held, *((None, entry) for entry in new)]
        wanted = {s for _, entry in entries for s in self._switches_of(entry.batch.keys, tree)}
        heard = {shard: self._stored_until(shard) for shard in {shard_of(s.series) for s in wanted}}
        found = run_states.read_latest(self._services, wanted) if wanted else {}  # after `heard`
        ready, self._held = [], []
        for id_, entry in entries:
            waits = np.zeros(len(entry.batch), bool)
            for switch, codes in self._switches_of(entry.batch.keys, tree).items():
                waited = heard[shard_of(switch.series)] - entry.received
                is_own = np.isin(entry.batch.codes, codes)
                waits |= is_own & _must_wait(switch, found[switch], entry.batch.times, waited)
            if waits.all():
                self._held.append((id_, entry))
                continue
            self._dropped += [] if id_ is None else [id_]
            if waits.any():
                self._held.append((None, replace(entry, batch=entry.batch.select(waits))))
                entry = replace(entry, batch=entry.batch.select(~waits))
            ready.append(entry)
        return ready

    def _switches_of(
        self, keys: SeriesKeyList, tree: SettingsTree
    ) -> dict[RunStateRule, list[int]]:
        if keys not in self._switches:
            self._switches[keys] = found = dict[RunStateRule, list[int]]()
            for code, key in enumerate(keys):
                if (
                    switch := active_when_of(tree.effective("series", key))
                ) and switch.series != key:
                    found.setdefault(switch, []).append(code)
        return self._switches[keys]

    def _stored_until(self, shard: int) -> int:
        """The time up to which all that was sent to a shard is stored: a backlog is no waiting."""
        now = self._services.clock()
        for first in self._services.queue.read([shard], 1, 0).get(shard, ()):
            with suppress(ValueError):
                return min(Entry.decode(first.data).received, now)
        return now

    def save(self, connection: sa.Connection) -> None:
        """In the transaction that stores what `exchange` returned."""
        for some in in_slices(self._dropped):
            connection.execute(held.delete().where(held.c.id.in_(some)))
        self._dropped = []
        for place, (id_, entry) in enumerate(self._held):
            if id_ is None:
                row = {"shard": self._shard, "size": len(entry.batch), "entry": entry.encode()}
                self._held[place] = (
                    connection.scalar(held.insert().returning(held.c.id), row),
                    entry,
                )


def _must_wait(switch: RunStateRule, state: Observed, times: Ints, waited: int) -> Bools:
    read_at = state[0]
    is_ahead = times > (read_at[-1] if len(read_at) else EARLIEST - 1)
    if waited < MIN_WAIT or waited >= MAX_WAIT or not len(read_at):
        return is_ahead & (waited < MAX_WAIT)
    if not switch.is_polled(state):
        return is_ahead & False
    gap = read_at[-1] - read_at[-2]
    return is_ahead & ((gap <= MAX_WAIT) | (times >= read_at[-1] + gap))
