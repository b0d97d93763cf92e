from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Cursor, From, Json, Limit, SeriesQuery, To, time_range
from app.services import chart_data
from app.services.observations import describe_observations
from models.arrays import Records
from store.clock import SECOND
from store.timeseries import points
from store.timeseries import series_registry as catalogue

router = APIRouter(tags=["observations"])

MAX_CHART_OBSERVATIONS = 2_000_000
CSV_COLUMNS = ["time", "series", "value", "late", "level", "slope", "band"]


@router.get("/v1/observations")
def list_observations(
    request: Request,
    context: ContextDep,
    caller: Reader,
    series: SeriesQuery,
    start: From = None,
    to: To = None,
    limit: Limit = 1000,
    latest: Annotated[
        bool, Query(description="The newest `limit`; `next` then pages back")
    ] = False,
    cursor: Cursor = None,
    format: Annotated[
        Literal["json", "csv"], Query(description="CSV holds the whole span")
    ] = "json",
) -> Response:
    """A series' observations, oldest first, with the filter's view of each."""
    first, last = time_range(start, to)
    if cursor:
        [reached] = pagination.decode_cursor(cursor, int)
        first, last = (first, reached - 1) if latest else (reached + 1, last)

    def read(first: int, limit: int, newest: bool) -> Records:
        with context.read() as connection:
            row = catalogue.get(connection, caller.require_access(series))
            return context.history.read(connection, row, limit, first, last, newest)

    found = read(first, limit + 1, latest and format == "json")

    def pages(found: Records) -> Iterator[list[Json]]:
        while len(found):
            yield [item | {"series": series} for item in describe_observations(found)]
            found = read(int(found["time"][-1]) + 1, 20_000, False)

    if format == "csv":
        return responses.csv_download("observations", CSV_COLUMNS, pages(found))
    shown = found[-limit:] if latest else found[:limit]
    following = (
        pagination.encode_cursor(int(shown["time"][0 if latest else -1]))
        if len(found) > limit
        else None
    )
    return responses.json_with_etag(
        request, {"items": describe_observations(shown), "next": following}
    )


@router.get("/v1/chart")
def chart(
    request: Request,
    context: ContextDep,
    caller: Reader,
    series: SeriesQuery,
    start: From = None,
    to: To = None,
    last: Annotated[
        int, Query(ge=1, le=MAX_CHART_OBSERVATIONS, description="The newest this many")
    ] = MAX_CHART_OBSERVATIONS,
    width: Annotated[int, Query(ge=10, le=5000, description="Columns of pixels")] = 1000,
    seconds: Annotated[
        float | None, Query(gt=0, le=1e10, description="Only so long before the newest")
    ] = None,
) -> Response:
    """Columns for drawing, times in seconds. Each pixel keeps its highest and lowest value."""
    with context.read() as connection:
        row = catalogue.get(connection, caller.require_access(series))
        first, end = time_range(start, to)
        if seconds and len(newest := context.history.read(connection, row, 1, first, end, True)):
            first = max(first, newest["time"].item(0) - round(seconds * SECOND))
        missing = context.settings(connection).effective("series", row.key)["missing"]

        def read(limit: int, end: int) -> Records:
            return context.history.read(connection, row, limit, first, end, newest=True)

        thin, count, is_rate, gaps = chart_data.downsample(read, end, last, width, missing)
    is_viewed = thin["flags"] & points.VIEWED > 0
    seen = {
        "level": thin["level"],
        "band": thin["band"],
        "change": chart_data.change_probability(thin),
        "transient": thin["transient"],
    }
    columns = {
        name: np.where(is_viewed, column.astype(float), np.nan) for name, column in seen.items()
    }
    body = {
        "count": count,
        "rate": is_rate,
        "time": thin["time"] / 1e6,
        "value": thin["value"].copy(),
        "off": thin["flags"] & points.IDLE > 0,
        "gaps": gaps,
    }
    return responses.json_with_etag(request, body | columns)
