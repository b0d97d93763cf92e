from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Path, Query, Request, Response

from app.api import responses
from app.api.dependencies import Admin, ContextDep, Operator, Reader
from app.api.schemas import fields, pagination
from app.api.schemas.fields import EXAMPLE_SERIES, Cursor, Json, Limit, Search, UnitQuery
from app.api.schemas.settings import SettingsPatch
from app.ingest.read_options import SeriesKey
from app.services.series import describe_series
from app.services.settings import apply_overrides
from store.alerts import alerts, outbox
from store.errors import Refused
from store.timeseries import series_registry, tombstones

router = APIRouter(tags=["series"])

KeyInPath = Annotated[SeriesKey, Path(**fields.parameter_example(EXAMPLE_SERIES))]


@router.get("/v1/series")
def list_series(
    request: Request,
    context: ContextDep,
    caller: Reader,
    unit: UnitQuery = "",
    search: Search = "",
    spark: Annotated[bool, Query(description="Add each series' latest values")] = False,
    limit: Limit = 100,
    cursor: Cursor = None,
    order: Annotated[
        Literal["key", "attention"],
        Query(description="`attention`: those with alerts first, and line-2 before line-10"),
    ] = "key",
) -> Response:
    """Series, by default in order of key."""
    unit = caller.restrict_unit(unit)
    with context.read() as connection:
        show = partial(describe_series, context, connection, spark=spark)
        if order == "key":
            after = pagination.decode_cursor(cursor, str)[0] if cursor else ""
            rows = series_registry.list_page(connection, unit, search, after, limit + 1)
            body = pagination.build_page(rows, limit, show, lambda row: (row.key,))
        else:
            first = max(pagination.decode_cursor(cursor, int)[0], 0) if cursor else 0
            keys = context.unit_tree.keys_by_urgency(
                connection, unit, search, first, first + limit + 1
            )
            found = {row.key: row for row in series_registry.by_keys(connection, keys)}
            rows = [found[key] for key in keys if key in found]
            body = pagination.build_page(rows, limit, show, lambda _: (first + limit,))
    return responses.json_with_etag(request, body)


@router.get("/v1/series/{key:path}")
def get_series(request: Request, context: ContextDep, caller: Reader, key: KeyInPath) -> Response:
    """One series: the filter's present view, and its settings as inherited and as chosen."""
    with context.read() as connection:
        [item] = describe_series(
            context, connection, [series_registry.get(connection, caller.require_access(key))]
        )
    return responses.json_with_etag(request, item)


@router.patch("/v1/series/{key:path}")
def change_series(
    context: ContextDep, caller: Operator, key: KeyInPath, changes: SettingsPatch
) -> Json:
    """Choose settings, even before the first observation. They apply from the next one."""
    if context.services.queue.admit(
        [caller.require_access(key)], context.config.max_series, caller.unit
    ):
        raise Refused(f"{key!r} would pass the limit of series (ALGEDONIC_MAX_SERIES)")
    with context.write() as connection:
        series_registry.register(connection, [key], context.clock())
        apply_overrides(connection, caller, "series", key, changes)
    with context.read() as connection:
        return describe_series(context, connection, [series_registry.get(connection, key)])[0]


@router.delete("/v1/series/{key:path}", status_code=204)
def delete_series(context: ContextDep, caller: Admin, key: KeyInPath) -> None:
    """Delete a series with its observations, alerts and settings. Open alerts are resolved."""
    now = context.clock()
    with context.write() as connection:
        row = series_registry.get(connection, caller.require_access(key))
        series_registry.fence(connection, row)
        alerts.resolve_for_series(connection, row.id, "deleted", now)
        outbox.flush_series(connection, row.id, context.public_url, now)
        series_registry.delete(connection, row)
        tombstones.add(connection, row, context.services.queue.last_position(row.shard), now)
    context.intake.forget_series(key)
