"""The route that lists the changes that raised no alert."""

from fastapi import APIRouter, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Cursor, From, Limit, SeriesQuery, To, time_range
from app.services import replay
from store.alerts import suppressed_changes
from store.timeseries import series_registry

router = APIRouter(tags=["alerts"])


@router.get("/v1/untold", response_model=pagination.ResultPage[replay.SuppressedChangeView])
def list_untold(
    request: Request,
    context: ContextDep,
    caller: Reader,
    series: SeriesQuery,
    start: From = None,
    to: To = None,
    limit: Limit = 1000,
    cursor: Cursor = None,
) -> Response:
    """List a series' changes that raised no alert, most recent first, each with the reason."""
    first, last = time_range(start, to)
    if cursor:
        last = pagination.decode_cursor(cursor, int)[0] - 1
    with context.read() as connection:
        series_id = series_registry.get(connection, caller.require_access(series)).id
        changes = suppressed_changes.of_series(connection, series_id, first, last, limit + 1)
    page = pagination.build_page(
        changes,
        limit,
        lambda shown: [replay.suppressed_change_view(series, each) for each in shown],
        lambda suppressed: (suppressed.change.detected,),
    )
    return responses.json_with_etag(request, page)
