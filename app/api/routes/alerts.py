from collections.abc import Iterator
from functools import partial
from typing import Annotated, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Query, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas import pagination
from app.api.schemas.alerts import Action, UnitAction
from app.api.schemas.fields import (
    Cursor,
    From,
    Json,
    Limit,
    Name,
    Search,
    To,
    UnitQuery,
    time_range,
)
from app.ingest.read_options import SeriesKey
from app.services.access import Caller
from app.services.alerts import alert_detail, alert_views, attribution, get_visible_alert
from app.services.context import Context
from models.detector.priority import Priority
from store.alerts import alerts
from store.alerts.incidents import incidents
from store.db import tables
from store.db.key_filters import contains_words, within_unit
from store.errors import Conflict

router = APIRouter(tags=["alerts"])

_A = tables.alerts.c
CSV_COLUMNS = (
    "id series kind status tone onset detected_at probability magnitude before after summary "
    "acknowledged_at acknowledged_by resolved_at resolved_by resolution incident priority units"
)


@router.get("/v1/alerts")
def list_alerts(
    request: Request,
    context: ContextDep,
    caller: Reader,
    series: SeriesKey | None = None,
    unit: UnitQuery = "",
    status: Literal["open", "acknowledged", "resolved", "unresolved"] | None = None,
    kind: Literal["step", "slope", "frozen", "noise", "relation", "limit", "no_data", "clock"]
    | None = None,
    start: From = None,
    to: To = None,
    limit: Limit = 1000,
    cursor: Cursor = None,
    format: Annotated[Literal["json", "csv"], Query(description="CSV holds every page")] = "json",
    incident: Name | None = None,
    priority: Priority | None = None,
    search: Search = "",
    excused_by: Annotated[
        Name | None, Query(description="Instead, the changes that this marked alert held back")
    ] = None,
) -> Response:
    """Alerts, the latest detected first."""
    query = tables.alerts.select().where(within_unit(_A.series, caller.restrict_unit(unit)))
    query = query.where(_A.excused_by == excused_by, contains_words(_A.series, search))
    if priority:
        query = query.where(_A.priority == priority)
    if series:
        query = query.where(_A.series == caller.require_access(series))
    if status:
        query = query.where(alerts.UNRESOLVED if status == "unresolved" else _A.status == status)
    if kind:
        query = query.where(_A.kind == kind)
    if incident:
        with context.read() as connection:
            found = incidents.get(connection, incident)
        query = query.where(_A.incident == (found.id if found else incident))
    if start is not None or to is not None:
        query = query.where(_A.detected_at.between(*time_range(start, to)))

    def read(cursor: str | None) -> Json:
        rest = pagination.latest_first(query, _A.detected_at, _A.id, cursor).limit(limit + 1)
        with context.read() as connection:
            rows, show = connection.execute(rest).all(), partial(alert_views, context, connection)
            return pagination.build_page(rows, limit, show, lambda a: (a.detected_at, a.id))

    def pages(page: Json) -> Iterator[list[Json]]:
        yield page["items"]
        while page["next"]:
            page = read(page["next"])
            yield page["items"]

    if format == "csv":
        return responses.csv_download("alerts", CSV_COLUMNS.split(), pages(read(cursor)))
    return responses.json_with_etag(request, read(cursor))


@router.get("/v1/alerts/{id}")
def get_alert(request: Request, context: ContextDep, caller: Reader, id: str) -> Response:
    """One alert, with its timeline and its deliveries."""
    with context.read() as connection:
        body = alert_detail(context, connection, caller, id)
    return responses.json_with_etag(request, body)


@router.post("/v1/alerts/acknowledge")
def acknowledge_unit(context: ContextDep, caller: Operator, action: UnitAction) -> Json:
    """Take every open alert within a unit."""
    query = sa.select(_A.id).where(
        _A.status == alerts.OPEN, within_unit(_A.series, caller.restrict_unit(action.unit))
    )
    with context.write() as connection:
        ids = connection.scalars(query).all()
        alerts.acknowledge(connection, ids, context.clock(), **attribution(caller, action))
    return {"acknowledged": len(ids)}


@router.post("/v1/alerts/{id}/acknowledge")
def acknowledge(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Json:
    """Take an alert, which stops it climbing. Whoever takes it first keeps it."""
    with context.write() as connection:
        if get_visible_alert(connection, caller, id).status == alerts.RESOLVED:
            raise Conflict("the alert is already resolved, so there is nothing to take")
        alerts.acknowledge(connection, [id], context.clock(), **attribution(caller, action))
        return alert_detail(context, connection, caller, id)


def _end(
    context: Context, caller: Caller, id_: str, resolution: str, action: Action | None
) -> Json:
    with context.write() as connection:
        if (
            get_visible_alert(connection, caller, id_).kind == "no_data"
            and resolution == "accepted"
        ):
            raise Conflict("a no_data alert has no new level to accept; resolve it instead")
        alerts.resolve(
            connection, [id_], resolution, context.clock(), **attribution(caller, action)
        )
        return alert_detail(context, connection, caller, id_)


@router.post("/v1/alerts/{id}/resolve")
def resolve(context: ContextDep, caller: Operator, id: str, action: Action | None = None) -> Json:
    """End an alert as dealt with. A return to the old level is then no news."""
    return _end(context, caller, id, "resolved", action)


@router.post("/v1/alerts/{id}/accept")
def accept(context: ContextDep, caller: Operator, id: str, action: Action | None = None) -> Json:
    """End an alert by taking the new level as normal. Going back is then a change."""
    return _end(context, caller, id, "accepted", action)
