"""Decides which series are fitted together, as one group."""

import hashlib
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from models.detector.incidents import unit_of
from models.detector.relations import relation_model
from models.detector.relations.time_grid import INTERVAL_SAMPLE_SIZE
from models.detector.settings import FilterSettings
from store.db.database import Connection, in_slices
from store.paths import shard_of
from store.settings.effective_settings import filter_settings_of
from store.settings.settings_tree import SettingsTree
from store.timeseries import relation_groups, series_registry
from store.timeseries.history import History


class GroupPlan(NamedTuple):
    """The members of one group."""

    unit: str
    place: int  # the group's index among the groups of its unit
    keys: list[str]
    settings: list[FilterSettings]
    digest: str  # a saved model is valid only while this stays the same


class GroupPlanner:
    """Caches the plans, and makes them again when series, settings or shards change."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._cache_key: object = None
        self._members: dict[str, tuple[int, FilterSettings]] = {}  # key -> id and settings
        self._too_short: set[str] = set()  # members with too few observations to show an interval
        self._plans: list[GroupPlan] = []

    def plans(
        self, connection: Connection, tree: SettingsTree, shards: Collection[int]
    ) -> list[GroupPlan]:
        """The groups of the units whose paths belong to these shards."""
        series_version = relation_groups.series_count_and_last_id(connection)
        cache_key = (series_version, tree.revision, set(shards))
        if is_stale := cache_key != self._cache_key:
            self._list_members(connection, tree, shards)
            self._cache_key = cache_key
        grown = set()
        for keys in in_slices(sorted(self._too_short)):
            rows = series_registry.by_keys(connection, keys)
            recent = self._history.recent(connection, rows)
            grown |= {
                row.key
                for row in rows
                if row.compacted + len(recent.get(row.id, ())) >= INTERVAL_SAMPLE_SIZE
            }
        self._too_short -= grown
        if is_stale or grown:
            self._plans = self._make_plans()
        return self._plans

    def _list_members(
        self, connection: Connection, tree: SettingsTree, shards: Collection[int]
    ) -> None:
        rows = relation_groups.all_series(connection)
        sizes = Counter(unit_of(row.key) for row in rows)
        units = {unit for unit, size in sizes.items() if size > 1 and shard_of(unit) in shards}
        interned: dict[FilterSettings, FilterSettings] = {}  # equal settings share one object
        self._members, self._too_short = {}, set()
        for row in rows:
            if unit_of(row.key) not in units:
                continue
            settings = filter_settings_of(tree.effective("series", row.key, row.sent_as_counter))
            if relation_model.is_eligible(settings):
                self._members[row.key] = (row.id, interned.setdefault(settings, settings))
                if row.compacted < INTERVAL_SAMPLE_SIZE:
                    self._too_short.add(row.key)

    def _make_plans(self) -> list[GroupPlan]:
        plans, groups_in_unit = [], Counter[str]()
        for keys in relation_model.groups(self._members.keys() - self._too_short):
            unit, members = unit_of(keys[0]), [self._members[key] for key in keys]
            settings = [own for _, own in members]
            plans.append(GroupPlan(unit, groups_in_unit[unit], keys, settings, _digest(members)))
            groups_in_unit[unit] += 1
        return plans


def _digest(members: list[tuple[int, FilterSettings]]) -> str:
    """This is stored with the model. If the formula changes, every group has to learn again."""
    described = repr([(id_, settings.missing) for id_, settings in members])
    return hashlib.sha256(described.encode()).hexdigest()[:20]
