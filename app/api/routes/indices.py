from collections import defaultdict

from fastapi import APIRouter, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Json, UnitQuery
from app.services.series import performance_indices
from models.performance_indices import Indices, roll_up
from store.db import tables
from store.db.key_filters import within_unit
from store.paths import is_within, path_and_ancestors
from store.timeseries import points, series_registry

router = APIRouter(tags=["units"])


@router.get("/v1/indices")
def list_indices(
    request: Request, context: ContextDep, caller: Reader, unit: UnitQuery = ""
) -> Response:
    """Beer's productivity, latency and performance, for each series that has a capability and a
    potentiality, and rolled up for each unit that holds one."""
    unit = caller.restrict_unit(unit)
    with context.read() as connection:
        tree = context.settings(connection)
        paths = {path if is_within(path, unit) else unit for path, _ in tree.overrides_of("capability")
                 if is_within(path, unit) or is_within(unit, path)}  # fmt: skip
        named = {row.key: row for row in series_registry.by_keys(connection, list(paths))}
        for path in paths:
            if "capability" in tree.own("unit", path) or path == unit:
                query = tables.series.select().where(within_unit(tables.series.c.key, path))
                named |= {row.key: row for row in connection.execute(query)}
        summaries = context.history.summaries(connection, list(named.values()), keep=1)
    items: list[Json] = []
    members: dict[str, list[Indices]] = defaultdict(list)
    for key, row in sorted(named.items()):
        tail = summaries[row.id].tail
        level = (
            float(tail["level"][-1]) if len(tail) and tail["flags"][-1] & points.VIEWED else None
        )
        if achieved := performance_indices(level, tree.effective("series", key)):
            items.append({"series": key, "actuality": level, **achieved._asdict()})
            for above in path_and_ancestors(key)[1:]:
                members[above].append(achieved)
    units = [
        {"unit": path, "series": len(own), **roll_up(own)._asdict()}
        for path, own in sorted(members.items())
        if is_within(path, unit)
    ]
    return responses.json_with_etag(request, pagination.single_page(items) | {"units": units})
