from collections.abc import Sequence

from fastapi import APIRouter, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Cursor, From, Json, Limit, SeriesQuery, To, time_range
from app.services import replay
from models.detector.findings import Change, SuppressedChange
from store.db.database import Row
from store.db.tables import untold
from store.timeseries import series_registry as catalogue

router = APIRouter(tags=["alerts"])


def _untold(row: Row) -> SuppressedChange:
    facts = (row.kind, row.onset, row.detected_at, row.probability, row.before, row.after)
    return SuppressedChange(
        Change(0, *facts, row.interval, True, None, wrap_offset=row.turns), row.reason
    )


@router.get("/v1/untold")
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
    """A series' changes that were seen and raised no alert, the latest first, with the reasons."""
    first, last = time_range(start, to)
    if cursor:
        last = pagination.decode_cursor(cursor, int)[0] - 1
    query = untold.select().where(untold.c.detected_at.between(first, last))
    with context.read() as connection:
        row = catalogue.get(connection, caller.require_access(series))
        query = query.where(untold.c.series_id == row.id).order_by(untold.c.detected_at.desc())
        rows = connection.execute(query.limit(limit + 1)).all()

    def views(rows: Sequence[Row]) -> list[Json]:
        return [replay.suppressed_change_view(series, _untold(row)) for row in rows]

    return responses.json_with_etag(
        request, pagination.build_page(rows, limit, views, lambda row: (row.detected_at,))
    )
