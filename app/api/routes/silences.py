"""Routes that create, list and end silences."""

from fastapi import APIRouter, Response

from app.api import responses
from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas.fields import UnitQuery
from app.api.schemas.pagination import ResultPage, single_page
from app.api.schemas.silences import NewSilence, SilenceView
from app.services import silences
from store.alerts.silences import end_by_id
from store.errors import NotFound

router = APIRouter(tags=["silences"])


@router.post("/v1/silences", status_code=201, response_model=SilenceView)
def create_silence(context: ContextDep, caller: Operator, new: NewSilence) -> Response:
    """Pause notifications. Alerts that are still open when the silence ends are sent then."""
    return responses.json_response(silences.create(context, caller, new), 201)


@router.get("/v1/silences", response_model=ResultPage[SilenceView])
def list_silences(context: ContextDep, caller: Reader, unit: UnitQuery = "") -> Response:
    """List the current and future silences within a unit."""
    views = silences.list_unexpired(context, caller.restrict_unit(unit))
    return responses.json_response(single_page(views))


@router.delete("/v1/silences/{id}", status_code=204)
def delete_silence(context: ContextDep, caller: Operator, id: str) -> None:
    """End a silence now. The notifications that it delayed are sent at once."""
    with context.write() as connection:
        if not end_by_id(connection, id, context.clock(), caller.unit):
            raise NotFound(f"there is no silence {id!r}")
