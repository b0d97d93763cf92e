from collections import Counter
from collections.abc import Sequence

import sqlalchemy as sa

from app.api.schemas.alerts import Action
from app.api.schemas.fields import Json
from app.services import deliveries
from app.services.access import Caller
from app.services.alerts import attribution, timeline_entry_view
from app.services.context import Context
from models.detector.incidents import unit_of
from models.detector.priority import PRIORITIES
from store.alerts import alerts, silences
from store.alerts.incidents import incident_actions, incident_view, incidents
from store.db import tables
from store.db.database import Row, select_in
from store.db.key_filters import within_unit
from store.errors import NotFound
from store.paths import is_within

OVERVIEW_INCIDENTS, OVERVIEW_ALERTS_PER_INCIDENT = (
    8,
    3,
)  # on the overview: incidents, and alerts of each
OVERVIEW_STATES = ("open", "silenced", "acknowledged", "pleasure")  # in the overview's order
_I, _A = tables.incidents.c, tables.alerts.c
_IS_NEWS = _A.resolution.is_distinct_from("recovery")
_RANK = sa.case({name: rank for rank, name in enumerate(PRIORITIES)}, value=_A.priority)


def get_visible_incident(connection: sa.Connection, caller: Caller, id_: str) -> Row:
    row = incidents.get(connection, id_)
    if not row or not caller.can_access(row.unit):
        raise NotFound(f"there is no incident {id_!r}")
    return row


def incident_views(
    context: Context, connection: sa.Connection, most: int | None, rows: Sequence[Row]
) -> list[Json]:
    own = incidents.alerts_of(connection, [row.id for row in rows])
    spells = silences.active(connection, context.clock())
    return [incident_view.view(row, own[row.id], spells, context.public_url, most) for row in rows]


def incident_detail(context: Context, connection: sa.Connection, caller: Caller, id_: str) -> Json:
    row, t = get_visible_incident(connection, caller, id_), tables.incident_timeline.c
    events = tables.incident_timeline.select().where(t.incident_id == row.id).order_by(t.id)
    return incident_views(context, connection, None, [row])[0] | {
        "timeline": [timeline_entry_view(event) for event in connection.execute(events)],
        "deliveries": deliveries.of_incident(connection, row.id, caller.unit),
    }


def most_urgent_incidents(context: Context, connection: sa.Connection, unit: str) -> Json:
    """How many unresolved incidents a unit has in each state, and those that lead the overview."""
    unresolved = (alerts.UNRESOLVED, within_unit(_A.series, unit))
    query = sa.select(_A.incident, _A.series, _A.status, _A.tone).where(*unresolved)
    spells, states = silences.active(connection, context.clock()), dict[str, int]()
    for row in connection.execute(query):
        state = "pleasure" if row.tone == "pleasure" else row.status
        if state == "open" and silences.silenced_until(spells, row):
            state = "silenced"
        if is_within(unit_of(row.series), unit):
            states[row.incident] = min(
                states.get(row.incident, len(OVERVIEW_STATES)), OVERVIEW_STATES.index(state)
            )
    weights = sa.select(_A.incident, sa.func.max(_RANK), sa.func.max(_A.detected_at))
    weights = weights.where(_A.incident.in_(sa.select(_A.incident).where(*unresolved)), _IS_NEWS)
    found = connection.execute(weights.group_by(_A.incident))
    urgency = sorted((states[id_], -rank, -last, id_) for id_, rank, last in found if id_ in states)
    ids = [each[-1] for each in urgency[:OVERVIEW_INCIDENTS]]
    rows = {row.id: row for row in select_in(connection, tables.incidents.select(), _I.id, ids)}
    counts = Counter(OVERVIEW_STATES[state] for state in states.values())
    return {
        "incidents": incident_views(
            context, connection, OVERVIEW_ALERTS_PER_INCIDENT, [rows[id_] for id_ in ids]
        ),
        "incident_counts": {state: counts[state] for state in OVERVIEW_STATES},
    }


def close_incident(
    context: Context, caller: Caller, id_: str, resolution: str, action: Action | None
) -> Json:
    with context.write() as connection:
        incidents.lock(connection)
        row, now = get_visible_incident(connection, caller, id_), context.clock()
        incident_actions.close(connection, row, resolution, now, **attribution(caller, action))
        return incident_detail(context, connection, caller, id_)
