from dataclasses import asdict

import sqlalchemy as sa
from fastapi import APIRouter, Response

from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas import fields, pagination
from app.api.schemas.fields import EXAMPLE_SERIES, Cursor, Json, Limit
from app.api.schemas.forecasts import ForecastRequest, extract_options
from app.services.access import Caller
from app.services.equation_searches import MAX_UNFINISHED, MAX_WORK
from app.services.forecasts import build_input
from models.forecast.options import SearchOptions
from store.clock import rfc3339, rfc3339_or_none
from store.db.database import Row, insert, new_id
from store.db.key_filters import within_unit
from store.db.tables import jobs
from store.errors import NotFound, Refused, Unavailable
from store.queue.search_jobs import CANCELLED, QUEUED

router = APIRouter(tags=["forecasts"])
_BRIEF = sa.select(*(column for column in jobs.c if column.name not in ("request", "result")))


class EquationSearchRequest(ForecastRequest, SearchOptions):
    model_config = fields.body_example({"series": EXAMPLE_SERIES, "horizon": 5, "particles": 500})


def _view(row: Row) -> Json:
    times = {"created_at": rfc3339(row.created_at), "finished_at": rfc3339_or_none(row.finished_at)}
    return {
        "id": row.id,
        "status": row.status,
        "progress": round(row.progress, 3),
        "error": row.error,
        **times,
    }


def _in_full(connection: sa.Connection, caller: Caller, id_: str) -> Json:
    query = _BRIEF.add_columns(jobs.c.result).where(
        jobs.c.id == id_, within_unit(jobs.c.unit, caller.unit)
    )
    if not (row := connection.execute(query).first()):
        raise NotFound(f"there is no job {id_!r}")
    return _view(row) | {"result": row.result}


@router.post("/v1/equation-searches", status_code=202)
def start_search(
    context: ContextDep, caller: Operator, asked: EquationSearchRequest, response: Response
) -> Json:
    """Search for the series' state equation by genetic programming. Follow it at `Location`."""
    options, id_, now = extract_options(asked, SearchOptions), new_id("job"), context.clock()
    order = build_input(context, caller, asked, options)
    order.to_task().require_searchable()
    if asked.particles * asked.population * (asked.generations + 1) * len(order.y) > MAX_WORK:
        raise Refused(f"particles x population x generations x steps may be at most {MAX_WORK:.0e}")
    job = {
        "id": id_,
        "unit": asked.series or caller.unit,
        "status": QUEUED,
        "progress": 0.0,
        "tries": 0,
    }
    request = {"order": asdict(order), "options": options.model_dump()}
    with context.write() as connection:
        if (connection.scalar(sa.select(sa.func.count(jobs.c.due_at))) or 0) >= MAX_UNFINISHED:
            raise Unavailable(
                f"{MAX_UNFINISHED} searches are already waiting; cancel some or try later"
            )
        insert(connection, jobs, [job | {"request": request, "created_at": now, "due_at": now}])
        response.headers["Location"] = f"/v1/equation-searches/{id_}"
        return _in_full(connection, caller, id_)


@router.get("/v1/equation-searches")
def list_searches(
    context: ContextDep, caller: Reader, limit: Limit = 100, cursor: Cursor = None
) -> Json:
    """Searches, newest first, without their results."""
    query = _BRIEF.where(within_unit(jobs.c.unit, caller.unit)).order_by(jobs.c.created_at.desc())
    if cursor:
        query = query.where(jobs.c.created_at < pagination.decode_cursor(cursor, int)[0])
    with context.read() as connection:
        rows = connection.execute(query.limit(limit + 1)).all()
    return pagination.build_page(
        rows, limit, lambda some: list(map(_view, some)), lambda row: (row.created_at,)
    )


@router.get("/v1/equation-searches/{id}")
def get_search(context: ContextDep, caller: Reader, id: str) -> Json:
    """`status` is queued, running, done, failed or cancelled. `result` is a forecast."""
    with context.read() as connection:
        return _in_full(connection, caller, id)


@router.post("/v1/equation-searches/{id}/cancel")
def cancel_search(context: ContextDep, caller: Operator, id: str) -> Json:
    """Stop a search. One that has finished is left as it is."""
    unfinished = (
        jobs.c.id == id,
        jobs.c.due_at.is_not(None),
        within_unit(jobs.c.unit, caller.unit),
    )
    with context.write() as connection:
        ended = {"status": CANCELLED, "due_at": None, "finished_at": context.clock()}
        connection.execute(jobs.update().where(*unfinished).values(ended))
        return _in_full(connection, caller, id)
