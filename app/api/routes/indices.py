"""The route for Beer's performance indices."""

from fastapi import APIRouter, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Reader
from app.api.schemas.fields import UnitQuery
from app.services import indices

router = APIRouter(tags=["units"])


@router.get("/v1/indices", response_model=indices.IndicesReport)
def list_indices(
    request: Request, context: ContextDep, caller: Reader, unit: UnitQuery = ""
) -> Response:
    """Beer's productivity, latency and performance for each series that has a capability and a
    potentiality, and their roll-up for each unit that contains such a series."""
    return responses.json_with_etag(request, indices.report(context, caller.restrict_unit(unit)))
