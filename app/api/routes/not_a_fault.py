from collections.abc import Sequence
from functools import partial

import sqlalchemy as sa
from fastapi import APIRouter, Request, Response

from app.api import responses
from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas import pagination
from app.api.schemas.alerts import Action
from app.api.schemas.fields import Cursor, Json, Limit, Name, UnitQuery
from app.ingest.read_options import SeriesKey
from app.services import alerts as alert_routes
from app.services import incidents as incident_routes
from app.services.alerts import attribution
from app.services.context import Context
from store.alerts import suppressions
from store.alerts.incidents import incident_actions, incidents
from store.clock import rfc3339, rfc3339_or_none
from store.db import tables
from store.db.database import Row, select_in
from store.db.key_filters import within_unit
from store.errors import Conflict

router = APIRouter(tags=["not a fault"])

_A = tables.alerts.c


@router.post("/v1/alerts/{id}/not-a-fault")
def mark_alert(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Json:
    """End an alert as no fault. Changes like it on its series stop alerting."""
    with context.write() as connection:
        incidents.lock(connection)
        row = alert_routes.get_visible_alert(connection, caller, id)
        if row.excused_by or row.resolution == "recovery":
            raise Conflict("this change disturbed nobody, so there is nothing to mark")
        suppressions.mark(connection, [row], context.clock(), **attribution(caller, action))
        full = alert_routes.alert_detail(context, connection, caller, id)
    return full | {"effect": suppressions.describe_effect(row)}


@router.delete("/v1/alerts/{id}/not-a-fault")
def unmark_alert(context: ContextDep, caller: Operator, id: str) -> Json:
    """Undo the mark. What it ended or held back is raised again, unless the series is back."""
    with context.write() as connection:
        incidents.lock(connection)
        row = alert_routes.get_visible_alert(connection, caller, id)
        suppressions.unmark(connection, [row], context.clock(), caller.name, caller.key_identity)
        return alert_routes.alert_detail(context, connection, caller, id)


@router.post("/v1/incidents/{id}/not-a-fault")
def mark_incident(
    context: ContextDep, caller: Operator, id: str, action: Action | None = None
) -> Json:
    """Mark each alert of an incident, and end it."""
    return incident_routes.close_incident(context, caller, id, suppressions.NOT_A_FAULT, action)


@router.delete("/v1/incidents/{id}/not-a-fault")
def unmark_incident(context: ContextDep, caller: Operator, id: str) -> Json:
    """Undo the mark on each of its alerts."""
    with context.write() as connection:
        incidents.lock(connection)
        row = incident_routes.get_visible_incident(connection, caller, id)
        incident_actions.unmark(connection, row, context.clock(), caller.name, caller.key_identity)
        return incident_routes.incident_detail(context, connection, caller, id)


def _marks(context: Context, connection: sa.Connection, rows: Sequence[Row]) -> list[Json]:
    query = sa.select(_A.excused_by, sa.func.count(), sa.func.max(_A.detected_at))
    found = select_in(
        connection, query.group_by(_A.excused_by), _A.excused_by, [r.id for r in rows]
    )
    held = {id_: (count, last) for id_, count, last in found}
    return [
        {
            "alert": alert,
            "marked_at": rfc3339(row.marked_at),
            "marked_by": row.marked_by,
            "effect": suppressions.describe_effect(row),
            "held_back": held.get(row.id, (0, None))[0],
            "last_held_back": rfc3339_or_none(held.get(row.id, (0, None))[1]),
        }
        for row, alert in zip(
            rows, alert_routes.alert_views(context, connection, rows), strict=True
        )
    ]


@router.get("/v1/not-a-fault")
def list_marks(
    request: Request,
    context: ContextDep,
    caller: Reader,
    series: SeriesKey | None = None,
    unit: UnitQuery = "",
    incident: Name | None = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    """The marks, the latest first: what each does, and how many changes it has held back."""
    query = tables.alerts.select().where(
        _A.marked_at > 0, within_unit(_A.series, caller.restrict_unit(unit))
    )
    if series:
        query = query.where(_A.series == caller.require_access(series))
    if incident:
        query = query.where(_A.incident == incident)
    query = pagination.latest_first(query, _A.marked_at, _A.id, cursor).limit(limit + 1)
    with context.read() as connection:
        rows, show = connection.execute(query).all(), partial(_marks, context, connection)
        return responses.json_with_etag(
            request, pagination.build_page(rows, limit, show, lambda a: (a.marked_at, a.id))
        )
