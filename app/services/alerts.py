"""Reading alerts and acting on them, on behalf of an API caller."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TypedDict

from app.api.schemas import pagination
from app.api.schemas.alerts import Action, AlertDetail, TimelineEntry, UnitAction
from app.api.schemas.pagination import ResultPage
from app.services import deliveries
from app.services.access import Caller
from app.services.context import Context
from store.alerts import alert_queries, alert_view, alerts, silences
from store.alerts.alert_queries import AlertFilter
from store.alerts.incidents import incidents
from store.alerts.records import AlertRow, AlertView, TimelineRow
from store.clock import rfc3339
from store.db.database import Connection
from store.errors import Conflict, NotFound
from store.settings.api_keys import KeyIdentity


class Attribution(TypedDict):
    """Who performed an action, as keyword arguments for the functions in `store.alerts`."""

    by: str | None
    note: str | None
    key: KeyIdentity | None


def attribution(caller: Caller, action: Action | None) -> Attribution:
    by, note = (action.by, action.note) if action else (None, None)
    return {"by": by or caller.name, "note": note, "key": caller.key_identity}


def get_visible_alert(connection: Connection, caller: Caller, id_: str) -> AlertRow:
    """An alert outside the caller's unit is reported as not found."""
    rows = alerts.by_ids(connection, [id_])
    if not rows or not caller.can_access(rows[0].series):
        raise NotFound(f"there is no alert {id_!r}")
    return rows[0]


def timeline_entry_view(event: TimelineRow) -> TimelineEntry:
    return {
        "at": rfc3339(event.at),
        "event": event.event,
        "by": event.by,
        "key": {"id": event.key_id, "name": event.key_name} if event.key_id else None,
        "note": event.note,
    }


def alert_views(
    context: Context, connection: Connection, rows: Sequence[AlertRow]
) -> list[AlertView]:
    active_silences = silences.active(connection, context.clock())
    return [
        alert_view.view(row, context.public_url, silences.silenced_until(active_silences, row))
        for row in rows
    ]


def alert_detail(context: Context, connection: Connection, caller: Caller, id_: str) -> AlertDetail:
    [view] = alert_views(context, connection, [get_visible_alert(connection, caller, id_)])
    events = alert_queries.timeline_of(connection, id_)
    return {
        **view,
        "timeline": [timeline_entry_view(event) for event in events],
        "deliveries": deliveries.of_alert(connection, id_, caller.unit),
    }


def list_page(
    context: Context, wanted: AlertFilter, cursor: str | None, limit: int
) -> ResultPage[AlertView]:
    """If `wanted.incident` was merged into another incident, that one's alerts are listed."""
    after = pagination.decode_position(cursor)
    with context.read() as connection:
        if wanted.incident and (incident := incidents.get(connection, wanted.incident)):
            wanted = wanted._replace(incident=incident.id)
        rows = alert_queries.list_alerts(connection, wanted, after, limit + 1)
        to_views = partial(alert_views, context, connection)
        return pagination.build_page(rows, limit, to_views, lambda row: (row.detected_at, row.id))


def follow_pages(
    context: Context, wanted: AlertFilter, page: ResultPage[AlertView], limit: int
) -> Iterator[list[AlertView]]:
    """The items of `page` and of every later page. Each page is read in its own transaction."""
    yield page["items"]
    while page["next"]:
        page = list_page(context, wanted, page["next"], limit)
        yield page["items"]


def acknowledge_alert(
    context: Context, caller: Caller, id_: str, action: Action | None
) -> AlertDetail:
    with context.write() as connection:
        if get_visible_alert(connection, caller, id_).status == alerts.RESOLVED:
            raise Conflict("the alert is already resolved, so it cannot be acknowledged")
        alerts.acknowledge(connection, [id_], context.clock(), **attribution(caller, action))
        return alert_detail(context, connection, caller, id_)


def acknowledge_all(context: Context, caller: Caller, action: UnitAction) -> int:
    """Acknowledge every open alert within a unit, and return how many there were."""
    unit = caller.restrict_unit(action.unit)
    with context.write() as connection:
        ids = alert_queries.open_ids(connection, unit)
        alerts.acknowledge(connection, ids, context.clock(), **attribution(caller, action))
    return len(ids)


def resolve_alert(
    context: Context, caller: Caller, id_: str, resolution: str, action: Action | None
) -> AlertDetail:
    with context.write() as connection:
        alert, now = get_visible_alert(connection, caller, id_), context.clock()
        if alert.kind == "no_data" and resolution == "accepted":
            raise Conflict("a no_data alert has no new level to accept; resolve it instead")
        alerts.resolve(connection, [id_], resolution, now, **attribution(caller, action))
        return alert_detail(context, connection, caller, id_)
