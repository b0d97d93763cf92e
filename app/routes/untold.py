from collections.abc import Sequence

from fastapi import APIRouter, Request, Response

from app import replay
from app.access import Reader
from app.context import Shared
from app.routes import shapes
from app.routes.shapes import Cursor, From, Json, Limit, SeriesQuery, To, span
from models.judge.findings import Change, Untold
from store import series as catalogue
from store.database import Row
from store.tables import untold

router = APIRouter(tags=["alerts"])


def _untold(row: Row) -> Untold:
    facts = (row.kind, row.onset, row.detected_at, row.probability, row.before, row.after)
    return Untold(Change(0, *facts, row.interval, True, None, turns=row.turns), row.reason)


@router.get("/v1/untold")
def list_untold(
    request: Request,
    context: Shared,
    caller: Reader,
    series: SeriesQuery,
    start: From = None,
    to: To = None,
    limit: Limit = 1000,
    cursor: Cursor = None,
) -> Response:
    """A series' changes that were seen and raised no alert, the latest first, with the reasons."""
    first, last = span(start, to)
    if cursor:
        last = shapes.decode_cursor(cursor, int)[0] - 1
    query = untold.select().where(untold.c.detected_at.between(first, last))
    with context.read() as connection:
        row = catalogue.get(connection, caller.check(series))
        query = query.where(untold.c.series_id == row.id).order_by(untold.c.detected_at.desc())
        rows = connection.execute(query.limit(limit + 1)).all()

    def views(rows: Sequence[Row]) -> list[Json]:
        return [replay.untold_view(series, _untold(row)) for row in rows]

    return shapes.polled(request, shapes.page(rows, limit, views, lambda row: (row.detected_at,)))
