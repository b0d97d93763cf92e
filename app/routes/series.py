from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import sqlalchemy as sa
from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import model_validator

from app import catalogue
from app.access import Admin, Operator, Reader
from app.context import Context, Shared
from app.formats.parsed import Key
from app.routes import observations, shapes
from app.routes.shapes import EXAMPLE_SERIES, Cursor, Json, Limit, UnitQuery
from models.indices import Indices, indices
from store import alerts, outbox, points, series, series_settings, tables
from store.clock import rfc3339
from store.database import Row, in_slices
from store.errors import Refused
from store.series_settings import Choices

router = APIRouter(tags=["series"])

KeyInPath = Annotated[Key, Path(**shapes.shown(EXAMPLE_SERIES))]
LEARNS_IN = 50  # observations after which the noise is known well enough for ordinary work
SPARK_POINTS = 120
CYCLES = (None, "day", "week", "other")


class Changes(Choices):
    model_config = shapes.example({"threshold": 0.99, "timezone": "America/Santiago"})

    @model_validator(mode="before")
    @classmethod
    def _unwrap(cls, given: Any) -> Any:
        """Take settings in the shape that GET gives them, too."""
        return (
            given["settings"] if isinstance(given, dict) and set(given) == {"settings"} else given
        )


def achievement(level: float | None, settings: Json) -> Indices | None:
    if level is None or not settings["capability"] or not settings["potentiality"]:
        return None
    return indices(
        level, settings["capability"], settings["potentiality"], settings["good"] == "down"
    )


def describe(
    context: Context, connection: sa.Connection, rows: Sequence[Row], spark: bool = False
) -> list[Json]:
    tree, summaries = context.settings(connection), context.history.summaries(connection, rows)
    counts: dict[str, Counter[str]] = {}
    for some in in_slices([row.id for row in rows]):
        counts |= catalogue.alert_counts(connection, tables.alerts.c.series_id.in_(some))
    lasts = points.join(summaries[row.id].tail[-1:] for row in rows)
    views = iter(observations.views(lasts))
    items = []
    for row in rows:
        count, tail = summaries[row.id]
        last = next(views) if len(tail) else {}
        settings = tree.effective("series", row.key, row.sent_as_counter)
        achieved = achievement(last.get("level"), settings)
        item = {
            "key": row.key,
            "count": count,
            "last_time": last.get("time"),
            "last_value": last.get("value"),
            **{name: last.get(name) for name in ("level", "slope", "band", "probabilities")},
            "learning": min(count / LEARNS_IN, 1.0),
            "cycle": CYCLES[tail["flags"][-1] & points.CYCLE] if len(tail) else None,
            **catalogue.condition(counts.get(row.key, Counter())),
            "indices": achieved and achieved._asdict(),
            "settings": settings,
            "own_settings": tree.own("series", row.key),
            "created_at": rfc3339(row.created_at),
        }
        if spark:
            shown = observations.watched(points.unmarked(tail[-SPARK_POINTS:], settings["missing"]))
            item["spark"] = np.array(shown["value"])
        items.append(item)
    return items


@router.get("/v1/series")
def list_series(
    request: Request,
    context: Shared,
    caller: Reader,
    unit: UnitQuery = "",
    search: Annotated[str, Query(max_length=200, description="Words that the key holds")] = "",
    spark: Annotated[bool, Query(description="Add each series' latest values")] = False,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    """Series in order of key."""
    after = shapes.decode_cursor(cursor, str)[0] if cursor else ""
    with context.read() as connection:
        rows = series.page(connection, caller.narrow(unit), search, after, limit + 1)
        body = shapes.page(
            rows, limit, lambda r: describe(context, connection, r, spark), lambda r: (r.key,)
        )
    return shapes.polled(request, body)


@router.get("/v1/series/{key:path}")
def get_series(request: Request, context: Shared, caller: Reader, key: KeyInPath) -> Response:
    """One series: the filter's present view, and its settings as inherited and as chosen."""
    with context.read() as connection:
        [item] = describe(context, connection, [series.get(connection, caller.check(key))])
    return shapes.polled(request, item)


@router.patch("/v1/series/{key:path}")
def change_series(context: Shared, caller: Operator, key: KeyInPath, changes: Changes) -> Json:
    """Choose settings, even before the first observation. They apply from the next one."""
    if context.services.queue.admit([caller.check(key)], context.config.max_series):
        raise Refused(f"{key!r} would pass the limit of series (ALGEDONIC_MAX_SERIES)")
    with context.write() as connection:
        series.register(connection, [key], context.clock())
        series_settings.change(connection, "series", key, changes.model_dump(exclude_unset=True))
    with context.read() as connection:
        return describe(context, connection, [series.get(connection, key)])[0]


@router.delete("/v1/series/{key:path}", status_code=204)
def delete_series(context: Shared, caller: Admin, key: KeyInPath) -> None:
    """Delete a series with its observations, alerts and settings. Open alerts are resolved."""
    now = context.clock()
    with context.write() as connection:
        row = series.get(connection, caller.check(key))
        series.fence(connection, row)
        alerts.resolve_all_of(connection, row.id, "deleted", now)
        outbox.flush_series(connection, row.id, context.public_url, now)
        series.delete(connection, row)
    context.intake.forget(key)
