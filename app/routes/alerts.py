from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Query, Request, Response
from pydantic import AliasChoices, Field

from app.access import Caller, Operator, Reader
from app.context import Context, Shared
from app.formats.parsed import Key, Unit
from app.routes import deliveries, shapes
from app.routes.shapes import (
    EXAMPLE_UNIT,
    Body,
    Cursor,
    From,
    Json,
    Limit,
    Name,
    Note,
    To,
    UnitQuery,
    span,
)
from store import alerts, tables
from store.alert_view import view
from store.clock import rfc3339
from store.database import Row
from store.errors import Conflict, NotFound
from store.paths import within

router = APIRouter(tags=["alerts"])

_A = tables.alerts.c
CSV_COLUMNS = (
    "id series kind status tone onset detected_at probability magnitude before after summary "
    "acknowledged_at acknowledged_by resolved_at resolved_by resolution incident"
)


class Action(Body):
    model_config = shapes.example({"by": "night shift", "note": "Burner 2 is being checked"})

    by: Name | None = Field(None, validation_alias=AliasChoices("by", "who"), description="Who")
    note: Note | None = None


class UnitAction(Action):
    model_config = shapes.example({"unit": EXAMPLE_UNIT, "by": "night shift"})

    unit: Unit


def _visible(connection: sa.Connection, caller: Caller, id_: str) -> Row:
    rows = alerts.by_ids(connection, [id_])
    if not rows or not caller.sees(rows[0].series):
        raise NotFound(f"there is no alert {id_!r}")
    return rows[0]


def _in_full(context: Context, connection: sa.Connection, row: Row) -> Json:
    t = tables.timeline.c
    events = connection.execute(tables.timeline.select().where(t.alert_id == row.id).order_by(t.id))
    timeline = [{"at": rfc3339(e.at), "event": e.event, "by": e.by, "note": e.note} for e in events]
    return view(row, context.public_url) | {
        "timeline": timeline,
        "deliveries": deliveries.of_alert(connection, row.id),
    }


@router.get("/v1/alerts")
def list_alerts(
    request: Request,
    context: Shared,
    caller: Reader,
    series: Key | None = None,
    unit: UnitQuery = "",
    status: Literal["open", "acknowledged", "resolved", "unresolved"] | None = None,
    kind: Literal["step", "slope", "frozen", "noise", "relation", "no_data"] | None = None,
    start: From = None,
    to: To = None,
    limit: Limit = 1000,
    cursor: Cursor = None,
    format: Annotated[Literal["json", "csv"], Query(description="CSV holds every page")] = "json",
    incident: Name | None = None,
) -> Response:
    """Alerts, the latest detected first."""
    query = tables.alerts.select().where(within(_A.series, caller.narrow(unit)))
    if series:
        query = query.where(_A.series == caller.check(series))
    if status:
        query = query.where(alerts.UNRESOLVED if status == "unresolved" else _A.status == status)
    if kind:
        query = query.where(_A.kind == kind)
    if incident:
        query = query.where(_A.incident == incident)
    if start is not None or to is not None:
        query = query.where(_A.detected_at.between(*span(start, to)))

    def views(rows: Sequence[Row]) -> list[Json]:
        return [view(row, context.public_url) for row in rows]

    def read(cursor: str | None) -> Json:
        rest = query.order_by(_A.detected_at.desc(), _A.id.desc()).limit(limit + 1)
        if cursor:
            time, id_ = shapes.decode_cursor(cursor, int, str)
            rest = rest.where(_A.detected_at <= time, sa.or_(_A.detected_at < time, _A.id < id_))
        with context.read() as connection:
            return shapes.page(
                connection.execute(rest).all(), limit, views, lambda a: (a.detected_at, a.id)
            )

    def pages(page: Json) -> Iterator[list[Json]]:
        yield page["items"]
        while page["next"]:
            page = read(page["next"])
            yield page["items"]

    if format == "csv":
        return shapes.download("alerts", CSV_COLUMNS.split(), pages(read(cursor)))
    return shapes.polled(request, read(cursor))


@router.get("/v1/alerts/{id}")
def get_alert(request: Request, context: Shared, caller: Reader, id: str) -> Response:
    """One alert, with its timeline and its deliveries."""
    with context.read() as connection:
        body = _in_full(context, connection, _visible(connection, caller, id))
    return shapes.polled(request, body)


def _who(caller: Caller, action: Action | None) -> dict[str, Any]:
    return {"by": (action and action.by) or caller.name, "note": action.note if action else None}


@router.post("/v1/alerts/acknowledge")
def acknowledge_unit(context: Shared, caller: Operator, action: UnitAction) -> Json:
    """Take every open alert within a unit."""
    query = sa.select(_A.id).where(
        _A.status == alerts.OPEN, within(_A.series, caller.narrow(action.unit))
    )
    with context.write() as connection:
        ids = connection.scalars(query).all()
        alerts.acknowledge(connection, ids, context.clock(), **_who(caller, action))
    return {"acknowledged": len(ids)}


@router.post("/v1/alerts/{id}/acknowledge")
def acknowledge(context: Shared, caller: Operator, id: str, action: Action | None = None) -> Json:
    """Take an alert, which stops it climbing. Whoever takes it first keeps it."""
    with context.write() as connection:
        if _visible(connection, caller, id).status == alerts.RESOLVED:
            raise Conflict("the alert is already resolved, so there is nothing to take")
        alerts.acknowledge(connection, [id], context.clock(), **_who(caller, action))
        return _in_full(context, connection, _visible(connection, caller, id))


def _end(
    context: Context, caller: Caller, id_: str, resolution: str, action: Action | None
) -> Json:
    with context.write() as connection:
        if _visible(connection, caller, id_).kind == "no_data" and resolution == "accepted":
            raise Conflict("a no_data alert has no new level to accept; resolve it instead")
        alerts.resolve(connection, [id_], resolution, context.clock(), **_who(caller, action))
        return _in_full(context, connection, _visible(connection, caller, id_))


@router.post("/v1/alerts/{id}/resolve")
def resolve(context: Shared, caller: Operator, id: str, action: Action | None = None) -> Json:
    """End an alert as dealt with. A return to the old level is then no news."""
    return _end(context, caller, id, "resolved", action)


@router.post("/v1/alerts/{id}/accept")
def accept(context: Shared, caller: Operator, id: str, action: Action | None = None) -> Json:
    """End an alert by taking the new level as normal. Going back is then a change."""
    return _end(context, caller, id, "accepted", action)
