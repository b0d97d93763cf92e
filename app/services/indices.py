"""Computes Beer's performance indices for the series in a unit, and rolls them up by unit."""

from collections import defaultdict

from typing_extensions import TypedDict

from app.services.context import Context
from app.services.series import performance_indices
from models.performance_indices import Indices, roll_up
from store.db.database import Connection, Row
from store.paths import is_within, path_and_ancestors
from store.settings.settings_tree import SettingsTree
from store.timeseries import points, series_registry


class IndexValues(TypedDict):
    productivity: float
    latency: float
    performance: float


class SeriesIndices(IndexValues):
    """`actuality` is the series' current level."""

    series: str
    actuality: float


class UnitIndices(IndexValues):
    """`series` is the number of series that were rolled up."""

    unit: str
    series: int


class IndicesReport(TypedDict):
    """The list has a single page, so `next` is always null."""

    items: list[SeriesIndices]
    next: None
    units: list[UnitIndices]


def report(context: Context, unit: str) -> IndicesReport:
    with context.read() as connection:
        settings = context.settings(connection)
        rows = _series_with_capability(connection, settings, unit)
        summaries = context.history.summaries(connection, list(rows.values()), keep=1)
    items: list[SeriesIndices] = []
    members: dict[str, list[Indices]] = defaultdict(list)
    for key, row in sorted(rows.items()):
        tail = summaries[row.id].tail
        if not len(tail) or not tail["flags"][-1] & points.VIEWED:
            continue  # the filter has not estimated a level yet
        level = float(tail["level"][-1])
        if indices := performance_indices(level, settings.effective("series", key)):
            items.append({"series": key, "actuality": level, **_values(indices)})
            for ancestor in path_and_ancestors(key)[1:]:
                members[ancestor].append(indices)
    units: list[UnitIndices] = [
        {"unit": path, "series": len(group), **_values(roll_up(group))}
        for path, group in sorted(members.items())
        if is_within(path, unit)
    ]
    return {"items": items, "next": None, "units": units}


def _values(indices: Indices) -> IndexValues:
    productivity, latency, performance = indices
    return {"productivity": productivity, "latency": latency, "performance": performance}


def _series_with_capability(
    connection: Connection, settings: SettingsTree, unit: str
) -> dict[str, Row]:
    """The series in `unit` that may set or inherit a capability. Other series are not read."""
    paths = {
        path if is_within(path, unit) else unit
        for path, _ in settings.overrides_of("capability")
        if is_within(path, unit) or is_within(unit, path)
    }
    rows = {row.key: row for row in series_registry.by_keys(connection, list(paths))}
    for path in paths:
        if "capability" in settings.own("unit", path) or path == unit:
            rows |= {row.key: row for row in series_registry.in_unit(connection, path)}
    return rows
