from functools import partial
from typing import Annotated, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Query, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas import pagination
from app.api.schemas.alerts import Action
from app.api.schemas.fields import Cursor, From, Json, Limit, Search, To, UnitQuery, time_range
from app.services.alerts import attribution
from app.services.incidents import (
    _A,
    _I,
    _IS_NEWS,
    _RANK,
    close_incident,
    get_visible_incident,
    incident_detail,
    incident_views,
)
from models.detector.priority import PRIORITIES, Priority
from store.alerts import alerts
from store.alerts.incidents import incident_actions, incident_view, incidents
from store.db import tables
from store.db.key_filters import contains_words, within_unit
from store.errors import Conflict

router = APIRouter(tags=["incidents"])
MostAlerts = Annotated[
    int | None, Query(ge=0, description="Show only so many of each one's alerts; all by default")
]


def _having(*conditions: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    return sa.exists().where(_A.incident == _I.id, *conditions)


def _in_status(status: str) -> sa.ColumnElement[bool]:
    """There are few unresolved alerts, so those lists start from them."""
    unresolved = _I.id.in_(sa.select(_A.incident).where(alerts.UNRESOLVED))
    is_open = _having(_A.status == alerts.OPEN)
    return {
        "unresolved": unresolved,
        "open": unresolved & is_open,
        "acknowledged": unresolved & ~is_open,
        "resolved": ~_having(alerts.UNRESOLVED),
    }[status]


@router.get("/v1/incidents")
def list_incidents(
    request: Request,
    context: ContextDep,
    caller: Reader,
    unit: UnitQuery = "",
    status: Literal["open", "acknowledged", "resolved", "unresolved"] | None = None,
    priority: Priority | None = None,
    search: Search = "",
    start: From = None,
    to: To = None,
    limit: Limit = 100,
    cursor: Cursor = None,
    most_alerts: MostAlerts = None,
) -> Response:
    """Incidents, the latest first, each with its alerts in order of onset."""
    query = tables.incidents.select().where(
        within_unit(_I.unit, caller.restrict_unit(unit)),
        _having(contains_words(_A.series, search)),
        _I.first_detected.between(*time_range(start, to)),
    )
    if status:
        query = query.where(_in_status(status))
    if priority:
        rank = sa.select(sa.func.max(_RANK)).where(_A.incident == _I.id, _IS_NEWS)
        query = query.where(rank.scalar_subquery() == PRIORITIES.index(priority))
    query = pagination.latest_first(query, _I.first_detected, _I.id, cursor).limit(limit + 1)
    with context.read() as connection:
        show = partial(incident_views, context, connection, most_alerts)
        rows = connection.execute(query).all()
        body = pagination.build_page(rows, limit, show, lambda row: (row.first_detected, row.id))
    return responses.json_with_etag(request, body)


@router.get("/v1/incidents/{id}")
def get_incident(request: Request, context: ContextDep, caller: Reader, id: str) -> Response:
    """One incident, with its timeline. An id that was merged leads to the incident that took it."""
    with context.read() as connection:
        return responses.json_with_etag(request, incident_detail(context, connection, caller, id))


@router.post("/v1/incidents/{id}/acknowledge")
def acknowledge_incident(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Json:
    """Take an incident, with whatever else turns out to be part of it, unless that is worse."""
    with context.write() as connection:
        incidents.lock(connection)
        row = get_visible_incident(connection, caller, id)
        own = incidents.alerts_of(connection, [row.id])[row.id]
        if incident_view.status_of(own) == alerts.RESOLVED:
            raise Conflict("the incident is already resolved, so there is nothing to take")
        incident_actions.acknowledge(
            connection, row, context.clock(), **attribution(caller, action)
        )
        return incident_detail(context, connection, caller, id)


@router.post("/v1/incidents/{id}/resolve")
def resolve_incident(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Json:
    """End all its alerts as dealt with. Whatever comes next is a new incident."""
    return close_incident(context, caller, id, "resolved", action)


@router.post("/v1/incidents/{id}/accept")
def accept_incident(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Json:
    """End all its alerts by taking the new levels as normal. Going back is then a change."""
    return close_incident(context, caller, id, "accepted", action)
