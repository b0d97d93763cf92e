"""Equation search routes. A search can take minutes, so it runs as a background job."""

from fastapi import APIRouter, Response

from app.api import responses
from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Cursor, Limit
from app.api.schemas.forecasts import EquationSearch, EquationSearchRequest, EquationSearchSummary
from app.api.schemas.pagination import ResultPage
from app.services import equation_searches
from store.queue import search_jobs

router = APIRouter(tags=["forecasts"])


@router.post("/v1/equation-searches", status_code=202, response_model=EquationSearch)
def start_search(
    context: ContextDep, caller: Operator, asked: EquationSearchRequest, response: Response
) -> Response:
    """Search for the series' state equation by genetic programming. The `Location` header gives
    the URL of the job."""
    job = equation_searches.start(context, caller, asked)
    response.headers["Location"] = f"/v1/equation-searches/{job['id']}"
    return responses.json_response(job, 202, response.headers)


@router.get("/v1/equation-searches", response_model=ResultPage[EquationSearchSummary])
def list_searches(
    context: ContextDep, caller: Reader, limit: Limit = 100, cursor: Cursor = None
) -> Response:
    """List searches, newest first, without their results."""
    created_before = pagination.decode_cursor(cursor, int)[0] if cursor else None
    with context.read() as connection:
        rows = search_jobs.list_newest(connection, caller.unit, created_before, limit + 1)
    page = pagination.build_page(
        rows,
        limit,
        lambda shown: [equation_searches.summarise(row) for row in shown],
        lambda row: (row.created_at,),
    )
    return responses.json_response(page)


@router.get("/v1/equation-searches/{id}", response_model=EquationSearch)
def get_search(context: ContextDep, caller: Reader, id: str) -> Response:
    """Get a search. When its `status` is `done`, `result` holds the forecast."""
    return responses.json_response(equation_searches.get(context, caller, id))


@router.post("/v1/equation-searches/{id}/cancel", response_model=EquationSearch)
def cancel_search(context: ContextDep, caller: Operator, id: str) -> Response:
    """Stop a search. A search that has already finished is not changed."""
    return responses.json_response(equation_searches.cancel(context, caller, id))
