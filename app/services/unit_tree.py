"""The tree of units, kept in memory so that the dashboard's poll need not read every key."""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain, islice
from typing import Any

import sqlalchemy as sa

from store.alerts import alerts
from store.db import tables
from store.db.key_filters import contains_words, within_unit
from store.paths import is_within, natural_sort_key, path_and_ancestors

# A series' or unit's state is the first of these that any of its unresolved alerts has.
ALERT_STATES = ("open", "acknowledged", "pleasure")
_S, _A = tables.series.c, tables.alerts.c
_SIZE = sa.select(
    sa.select(sa.func.count()).select_from(tables.series).scalar_subquery(), sa.func.max(_S.id)
)
_STATE = sa.case((_A.tone == "pleasure", "pleasure"), else_=_A.status)


def alert_counts(
    connection: sa.Connection, which: sa.ColumnElement[bool]
) -> dict[str, Counter[str]]:
    """For each series with unresolved alerts, how many are in each state."""
    found: dict[str, Counter[str]] = defaultdict(Counter)
    for key, state in connection.execute(
        sa.select(_A.series, _STATE).where(alerts.UNRESOLVED, which)
    ).all():
        found[key][state] += 1
    return found


def alert_condition(counts: Counter[str]) -> dict[str, Any]:
    state = next((state for state in ALERT_STATES if counts[state]), "normal")
    return {"state": state, "alerts": {state: counts[state] for state in ALERT_STATES}}


class UnitTree:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._series_counts: Counter[str] = Counter()  # series below each unit
        self._children: dict[str, set[str]] = defaultdict(set)
        self._last_id = 0
        self._sorted_keys: list[str] | None = None  # every key, once someone has asked for them

    def _refresh(self, connection: sa.Connection) -> None:
        count, last_id = connection.execute(_SIZE).one()
        if (count, last_id or 0) == (self._series_counts[""], self._last_id):
            return
        new = connection.scalars(sa.select(_S.key).where(_S.id > self._last_id)).all()
        if self._series_counts[""] + len(new) != count:  # one was deleted, or committed out of turn
            self._series_counts.clear()
            self._children.clear()
            new = connection.scalars(sa.select(_S.key)).all()
        for parent, added in Counter(key.rpartition("/")[0] for key in new).items():
            for unit in path_and_ancestors(parent):
                self._series_counts[unit] += added
                if unit:
                    self._children[unit.rpartition("/")[0]].add(unit)
        self._last_id, self._sorted_keys = last_id or 0, None

    def count_series(
        self, connection: sa.Connection, path: str, below: bool = True, itself: bool = True
    ) -> int:
        """How many series a path names. None at all is most likely a typing mistake."""
        with self._lock:
            self._refresh(connection)
            size = self._series_counts[path] if below else 0
        return size + (itself and bool(connection.scalar(sa.select(_S.id).where(_S.key == path))))

    def keys_by_urgency(
        self, connection: sa.Connection, unit: str, search: str, first: int, end: int
    ) -> list[str]:
        """A stretch of a unit's keys: those with alerts first, and then in natural order."""
        with self._lock:
            self._refresh(connection)
            if self._sorted_keys is None:
                self._sorted_keys = sorted(
                    connection.scalars(sa.select(_S.key)), key=natural_sort_key
                )
            rest: Iterable[str] = (key for key in self._sorted_keys if is_within(key, unit))
        alarmed = alert_counts(
            connection, within_unit(_A.series, unit) & contains_words(_A.series, search)
        )
        if search.strip():
            query = sa.select(_S.key).where(
                within_unit(_S.key, unit), contains_words(_S.key, search)
            )
            rest = filter(set(connection.scalars(query)).__contains__, rest)
        states = {
            key: ALERT_STATES.index(alert_condition(counts)["state"])
            for key, counts in alarmed.items()
        }
        urgent = sorted(states, key=lambda key: (states[key], natural_sort_key(key)))
        return list(islice(chain(urgent, (key for key in rest if key not in states)), first, end))

    def describe(
        self, connection: sa.Connection, unit: str
    ) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """A unit and those directly below it, each with its size and condition."""
        with self._lock:
            self._refresh(connection)
            sizes = {
                path: self._series_counts[path]
                for path in (unit, *sorted(self._children.get(unit, ()), key=natural_sort_key))
            }
            branching = {path for path in sizes if self._children.get(path)}
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        start = len(unit) + 1 if unit else 0
        query = sa.select(_A.series, _STATE).where(alerts.UNRESOLVED, within_unit(_A.series, unit))
        pairs = Counter(
            (key[: max(key.find("/", start), 0)], s) for key, s in connection.execute(query).all()
        )
        for (child, state), count in pairs.items():
            counts[unit][state] += count
            if child:
                counts[child][state] += count
        own, *below = (
            {
                "path": path,
                "series": size,
                "has_units": path in branching,
                **alert_condition(counts[path]),
            }
            for path, size in sizes.items()
        )
        return own, below
