from typing import Annotated

from fastapi import APIRouter, Query

from app.api.dependencies import Admin, ContextDep
from app.api.schemas import configuration
from app.api.schemas.fields import Json
from app.services.configuration import export
from app.services.configuration.apply import DocumentApplier
from store.alerts.incidents import incidents
from store.errors import Refused

router = APIRouter(tags=["configuration"])


@router.get("/v1/configuration")
def get_configuration(context: ContextDep, caller: Admin) -> Json:
    """Settings, silences, joints and receivers. `${NAME}` stands in for each secret."""
    with context.read() as connection:
        now = context.clock()
        return export.to_document(export.StoredConfiguration(connection, caller, now), now)


@router.put("/v1/configuration")
def put_configuration(
    context: ContextDep,
    caller: Admin,
    wanted: configuration.Document,
    dry_run: Annotated[bool, Query(description="Only say what would change")] = False,
    prune: Annotated[bool, Query(description="Also remove what is not listed")] = False,
) -> Json:
    """Make what is listed match the document: all of it, or on any fault none."""
    with context.write() as connection:
        incidents.lock(connection)
        applying = DocumentApplier(context, connection, caller, prune)
        applying.apply(wanted)
        if dry_run:
            connection.rollback()
            unsigned = [change | {"secret": None} for change in applying.changes]
            return {"changes": unsigned, "applied": False}
        most = context.config.max_series
        if refused := context.services.queue.admit(applying.new_series, most, caller.unit):
            raise Refused(f"{min(refused)!r} would pass the limit of series (ALGEDONIC_MAX_SERIES)")
    return {"changes": applying.changes, "applied": True}
