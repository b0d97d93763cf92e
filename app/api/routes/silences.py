import sqlalchemy as sa
from fastapi import APIRouter

from app.api.dependencies import ContextDep, Operator, Reader
from app.api.schemas import pagination
from app.api.schemas.fields import Json, UnitQuery
from app.api.schemas.silences import NewSilence
from app.services.context import Context
from app.services.incidents import get_visible_incident
from app.services.silences import new_silence_row
from store.alerts import silences
from store.alerts.incidents import incident_actions, incidents
from store.clock import rfc3339, rfc3339_or_none
from store.db import tables
from store.db.database import Row
from store.db.key_filters import within_unit
from store.errors import NotFound
from store.paths import is_within

router = APIRouter(tags=["silences"])
_S = tables.silences.c


def _view(context: Context, connection: sa.Connection, row: Row, now: int) -> Json:
    count = context.unit_tree.count_series(connection, row.path, below=row.scope != "series")
    return {
        "id": row.id,
        "unit": row.path if row.scope == "unit" else None,
        "series": row.path if row.scope == "series" else None,
        "incident": row.incident,
        "series_count": count,
        "starts_at": rfc3339(row.starts_at),
        "ends_at": rfc3339_or_none(row.ends_at),
        "repeat": row.repeat,
        "active": silences.active_until(row, now) is not None,
        "by": row.by,
        "note": row.note,
    }


@router.post("/v1/silences", status_code=201)
def create_silence(context: ContextDep, caller: Operator, new: NewSilence) -> Json:
    """Hold back notifications. An alert that is still open when the silence ends is told then."""
    now = context.clock()
    with context.write() as connection:
        row = new_silence_row(context.settings(connection), caller, new, now)
        if new.incident is not None:
            incidents.lock(connection)
            incident = get_visible_incident(connection, caller, new.incident)
            row |= {"scope": "incident", "path": incident.unit, "incident": incident.id}
            incident_actions.mark_reasons_as_known(connection, incident)
            incidents.add_to_timeline(
                connection, incident.id, "silenced", now, row["by"], new.note, caller.key_identity
            )
        insert = tables.silences.insert().values(row).returning(tables.silences)
        return _view(context, connection, connection.execute(insert).one(), now)


@router.get("/v1/silences")
def list_silences(context: ContextDep, caller: Reader, unit: UnitQuery = "") -> Json:
    """Present and future silences within a unit."""
    now, unit = context.clock(), caller.restrict_unit(unit)
    with context.read() as connection:
        rows = [row for row in silences.unexpired(connection, now) if is_within(row.path, unit)]
        return pagination.single_page([_view(context, connection, row, now) for row in rows])


@router.delete("/v1/silences/{id}", status_code=204)
def delete_silence(context: ContextDep, caller: Operator, id: str) -> None:
    """End a silence now. What it held back is told at once."""
    own = (_S.id == id) & within_unit(_S.path, caller.unit)
    with context.write() as connection:
        if not silences.end(connection, own, context.clock()):
            raise NotFound(f"there is no silence {id!r}")
