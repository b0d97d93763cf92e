"""Routes that list, acknowledge and resolve incidents."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas.alerts import Action
from app.api.schemas.fields import Cursor, From, Limit, Search, To, UnitQuery, time_range
from app.api.schemas.incidents import IncidentDetail
from app.api.schemas.pagination import ResultPage
from app.services import incidents
from models.detector.priority import Priority
from store.alerts.incidents.incident_queries import IncidentFilter
from store.alerts.records import IncidentView, StatusFilter

router = APIRouter(tags=["incidents"])

MaxAlerts = Annotated[
    int | None,
    Query(ge=0, description="The most alerts to show for each incident. By default, up to 1,000"),
]


@router.get("/v1/incidents", response_model=ResultPage[IncidentView])
def list_incidents(
    request: Request,
    context: ContextDep,
    caller: Reader,
    unit: UnitQuery = "",
    status: StatusFilter | None = None,
    priority: Priority | None = None,
    search: Search = "",
    start: From = None,
    to: To = None,
    limit: Limit = 100,
    cursor: Cursor = None,
    most_alerts: MaxAlerts = None,
) -> Response:
    """List incidents, most recent first. Each has its alerts in order of onset."""
    wanted = IncidentFilter(
        caller.restrict_unit(unit), time_range(start, to), search, status, priority
    )
    page = incidents.list_page(context, wanted, cursor, limit, most_alerts)
    return responses.json_with_etag(request, page)


@router.get("/v1/incidents/{id}", response_model=IncidentDetail)
def get_incident(request: Request, context: ContextDep, caller: Reader, id: str) -> Response:
    """Get one incident with its timeline. If it was merged, get the incident it was merged into."""
    with context.read() as connection:
        detail = incidents.incident_detail(context, connection, caller, id)
    return responses.json_with_etag(request, detail)


@router.post("/v1/incidents/{id}/acknowledge", response_model=IncidentDetail)
def acknowledge_incident(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Response:
    """Acknowledge an incident, including alerts that join it later unless they page."""
    return responses.json_response(incidents.acknowledge_incident(context, caller, id, action))


@router.post("/v1/incidents/{id}/resolve", response_model=IncidentDetail)
def resolve_incident(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Response:
    """Resolve all the alerts of an incident. Any later alert starts a new incident."""
    detail = incidents.close_incident(context, caller, id, "resolved", action)
    return responses.json_response(detail)


@router.post("/v1/incidents/{id}/accept", response_model=IncidentDetail)
def accept_incident(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Response:
    """Resolve all its alerts and accept the new levels as normal. A return raises a new alert."""
    detail = incidents.close_incident(context, caller, id, "accepted", action)
    return responses.json_response(detail)
