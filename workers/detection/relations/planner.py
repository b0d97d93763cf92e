"""Which series are fitted together."""

import hashlib
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import sqlalchemy as sa

from models.detector.incidents import unit_of
from models.detector.relations import relation_model
from models.detector.relations.time_grid import INTERVAL_SAMPLE_SIZE
from models.detector.settings import FilterSettings
from store.db.database import in_slices
from store.db.tables import series as table
from store.paths import shard_of
from store.settings.effective_settings import filter_settings_of
from store.settings.settings_tree import SettingsTree
from store.timeseries import series_registry
from store.timeseries.history import History


class GroupPlan(NamedTuple):
    unit: str
    place: int  # among the unit's groups
    keys: list[str]
    settings: list[FilterSettings]
    digest: str  # of all that voids a fit when it changes


class GroupPlanner:
    def __init__(self, history: History) -> None:
        self._history = history
        self._stamp: object = None
        self._members: dict[str, tuple[int, FilterSettings]] = {}
        self._young: set[str] = set()  # too few observations to tell their pace
        self._plans: list[GroupPlan] = []

    def plans(
        self, connection: sa.Connection, tree: SettingsTree, shards: Collection[int]
    ) -> list[GroupPlan]:
        """The groups of these shards' units."""
        counts = sa.select(sa.func.count(), sa.func.max(table.c.id))
        stamp = (tuple(connection.execute(counts).one()), tree.revision, set(shards))
        if is_stale := stamp != self._stamp:
            self._list_members(connection, tree, shards)
            self._stamp = stamp
        grown = set()
        for some in in_slices(sorted(self._young)):
            rows = series_registry.by_keys(connection, some)
            recent = self._history.recent(connection, rows)
            grown |= {
                r.key
                for r in rows
                if r.compacted + len(recent.get(r.id, ())) >= INTERVAL_SAMPLE_SIZE
            }
        self._young -= grown
        if is_stale or grown:
            self._plans = self._plan()
        return self._plans

    def _list_members(
        self, connection: sa.Connection, tree: SettingsTree, shards: Collection[int]
    ) -> None:
        columns = (table.c.id, table.c.key, table.c.sent_as_counter, table.c.compacted)
        rows = connection.execute(sa.select(*columns)).all()
        sizes, shared = (
            Counter(unit_of(row.key) for row in rows),
            dict[FilterSettings, FilterSettings](),
        )
        ours = {unit for unit, size in sizes.items() if size > 1 and shard_of(unit) in shards}
        self._members, self._young = {}, set()
        for row in rows:
            if unit_of(row.key) in ours:
                settings = filter_settings_of(
                    tree.effective("series", row.key, row.sent_as_counter)
                )
                if relation_model.is_eligible(settings):
                    self._members[row.key] = (row.id, shared.setdefault(settings, settings))
                    self._young |= {row.key} if row.compacted < INTERVAL_SAMPLE_SIZE else set()

    def _plan(self) -> list[GroupPlan]:
        plans, places = [], Counter[str]()
        for keys in relation_model.groups(self._members.keys() - self._young):
            unit, members = unit_of(keys[0]), [self._members[key] for key in keys]
            digest = hashlib.sha256(repr([(id_, s.missing) for id_, s in members]).encode())
            settings = [s for _, s in members]
            plans.append(GroupPlan(unit, places[unit], keys, settings, digest.hexdigest()[:20]))
            places[unit] += 1
        return plans
