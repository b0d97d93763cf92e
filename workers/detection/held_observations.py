"""Observations that wait for the run state of their machine, under the setting `active_when`.

The state may come in a later request, and may go to another worker. So an observation that is newer
than the last reading of its state series is held in the database. It is released when the state has
caught up, or when a new reading is clearly not coming.
"""

from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from models.arrays import Bools, Ints
from models.detector.active_when import RunStateRule
from models.detector.relations.time_grid import Observed
from store.clock import EARLIEST, MINUTE, SECOND
from store.db.database import Connection
from store.paths import shard_of
from store.queue import held_entries
from store.queue.batch import Entry
from store.queue.key_list import SeriesKeyList
from store.services import Services
from store.settings.effective_settings import active_when_of
from store.settings.settings_tree import SettingsTree
from store.timeseries import run_states
from store.timeseries.tombstones import Tombstones

MAX_WAIT = MINUTE  # for a state whose next reading is due
MIN_WAIT = 5 * SECOND  # for a state that is sent only when it changes, or rarely

_CodesByRule: TypeAlias = dict[RunStateRule, list[int]]  # a code is an index into an entry's keys


class HeldObservations:
    """The waiting entries of one shard. It is true if there are any."""

    def __init__(
        self, services: Services, connection: Connection, shard: int, tombstones: Tombstones
    ) -> None:
        self._services, self._shard = services, shard
        self._held: list[tuple[int | None, Entry]] = []  # with its row's id, or None if unsaved
        self._ids_to_delete: list[int] = []
        for row_id, entry in held_entries.of_shard(connection, shard):
            remaining = tombstones.without_deleted(entry)
            if remaining is entry:
                self._held.append((row_id, entry))
            else:
                self._ids_to_delete.append(row_id)
                if remaining:
                    self._held.append((None, remaining))
        # The ids are not in order of arrival, because the rest of a split entry gets a new row.
        self._held.sort(key=lambda pair: pair[1].received)
        self._tree_revision: str | None = None
        self._is_setting_used = False
        self._rule_cache: WeakKeyDictionary[SeriesKeyList, _CodesByRule] = WeakKeyDictionary()

    def __bool__(self) -> bool:
        return bool(self._held)

    def keys(self) -> set[str]:
        return {key for _, entry in self._held for key in entry.batch.keys}

    def hold_and_release(self, new: list[Entry], tree: SettingsTree) -> list[Entry]:
        """Add new entries. Return all that can be processed now, in order of arrival."""
        if tree.revision != self._tree_revision:
            self._tree_revision = tree.revision
            self._is_setting_used = bool(tree.overrides_of("active_when"))
            self._rule_cache.clear()
        if not (self._is_setting_used or self._held):
            return new
        entries = [*self._held, *((None, entry) for entry in new)]
        rules = {rule for _, entry in entries for rule in self._rules_of(entry.batch.keys, tree)}
        state_shards = {shard_of(rule.series) for rule in rules}
        stored_until = {shard: self._stored_until(shard) for shard in state_shards}
        # Read after `stored_until`, so that the states include everything up to those times.
        states = run_states.read_latest(self._services, rules) if rules else {}
        ready, self._held = [], []
        for row_id, entry in entries:
            waits = np.zeros(len(entry.batch), bool)
            for rule, codes in self._rules_of(entry.batch.keys, tree).items():
                waited = stored_until[shard_of(rule.series)] - entry.received
                has_rule = np.isin(entry.batch.codes, codes)
                waits |= has_rule & _must_wait(rule, states[rule], entry.batch.times, waited)
            if waits.all():
                self._held.append((row_id, entry))
                continue
            if row_id is not None:
                self._ids_to_delete.append(row_id)
            if waits.any():
                self._held.append((None, replace(entry, batch=entry.batch.select(waits))))
                entry = replace(entry, batch=entry.batch.select(~waits))
            ready.append(entry)
        return ready

    def save(self, connection: Connection) -> None:
        """Call this in the transaction that stores the entries from `hold_and_release`."""
        held_entries.delete(connection, self._ids_to_delete)
        self._ids_to_delete = []
        for index, (row_id, entry) in enumerate(self._held):
            if row_id is None:
                self._held[index] = held_entries.add(connection, self._shard, entry), entry

    def _rules_of(self, keys: SeriesKeyList, tree: SettingsTree) -> _CodesByRule:
        """The rules of these series. A state series never waits for itself."""
        if keys not in self._rule_cache:
            codes: _CodesByRule = {}
            for code, key in enumerate(keys):
                rule = active_when_of(tree.effective("series", key))
                if rule and rule.series != key:
                    codes.setdefault(rule, []).append(code)
            self._rule_cache[keys] = codes
        return self._rule_cache[keys]

    def _stored_until(self, shard: int) -> int:
        """The time up to which everything that was sent to a shard has been stored.

        Waiting is measured up to this time, so a backlog in that shard does not use up the wait.
        """
        now = self._services.clock()
        for oldest in self._services.queue.read([shard], 1, 0).get(shard, ()):
            with suppress(ValueError):
                return min(Entry.decode(oldest.data).received, now)
        return now


def _must_wait(rule: RunStateRule, state: Observed, times: Ints, waited: int) -> Bools:
    """Which observations must wait longer, after they have waited for the time `waited`."""
    read_at = state[0]
    is_ahead = times > (read_at[-1] if len(read_at) else EARLIEST - 1)
    if waited >= MAX_WAIT:
        return np.zeros(len(times), bool)
    if waited < MIN_WAIT or not len(read_at):
        return is_ahead
    if not rule.is_polled(state):
        return np.zeros(len(times), bool)
    poll_interval = read_at[-1] - read_at[-2]
    return is_ahead & ((poll_interval <= MAX_WAIT) | (times >= read_at[-1] + poll_interval))
