"""Routes that read stored observations. The routes that accept them are in `ingest`."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Cursor, From, Limit, SeriesQuery, To, time_range
from app.api.schemas.observations import ChartColumns, ObservationView
from app.api.schemas.pagination import ResultPage
from app.services import chart_data, observations

router = APIRouter(tags=["observations"])

MAX_CHART_OBSERVATIONS = 2_000_000
CSV_COLUMNS = ["time", "series", "value", "late", "level", "slope", "band"]


@router.get(
    "/v1/observations", response_model=ResultPage[ObservationView], responses=responses.ALSO_CSV
)
def list_observations(
    request: Request,
    context: ContextDep,
    caller: Reader,
    series: SeriesQuery,
    start: From = None,
    to: To = None,
    limit: Limit = 1000,
    latest: Annotated[
        bool, Query(description="Return the newest `limit`; `next` then leads to older ones")
    ] = False,
    cursor: Cursor = None,
    format: Annotated[
        Literal["json", "csv"], Query(description="CSV holds the whole time range, without pages")
    ] = "json",
) -> Response:
    """List the observations of a series, oldest first, each with the filter's estimates."""
    first, last = time_range(start, to)
    if cursor:
        [reached] = pagination.decode_cursor(cursor, int)
        first, last = (first, reached - 1) if latest else (reached + 1, last)
    key = caller.require_access(series)
    if format == "csv":
        batches = observations.export_observations(context, key, first, last, limit + 1)
        return responses.csv_download("observations", CSV_COLUMNS, batches)
    page = observations.list_observations(context, key, first, last, limit, latest)
    return responses.json_with_etag(request, page)


@router.get("/v1/chart", response_model=ChartColumns)
def chart(
    request: Request,
    context: ContextDep,
    caller: Reader,
    series: SeriesQuery,
    start: From = None,
    to: To = None,
    last: Annotated[
        int,
        Query(ge=1, le=MAX_CHART_OBSERVATIONS, description="Use only this many of the newest"),
    ] = MAX_CHART_OBSERVATIONS,
    width: Annotated[int, Query(ge=10, le=5000, description="The chart's width in pixels")] = 1000,
    seconds: Annotated[
        float | None,
        Query(gt=0, le=1e10, description="Use only this long before the newest observation"),
    ] = None,
) -> Response:
    """Get a series downsampled for a chart. Each pixel keeps its highest and lowest value."""
    key = caller.require_access(series)
    columns = chart_data.read_chart(context, key, *time_range(start, to), last, width, seconds)
    return responses.json_with_etag(request, columns)
