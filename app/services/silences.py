"""Creating and listing silences, on behalf of an API caller."""

from typing import Literal

from app.api.schemas.silences import NewSilence, SilenceView
from app.services.access import Caller
from app.services.context import Context
from app.services.incidents import get_visible_incident
from store.alerts import silences
from store.alerts.incidents import incident_actions, incidents
from store.alerts.records import QuietHours, SilenceColumns, SilenceRow
from store.clock import LATEST, SECOND, rfc3339, rfc3339_or_none
from store.db.database import Connection, new_id
from store.errors import Refused
from store.paths import is_within
from store.settings.settings_tree import SettingsTree


def create(context: Context, caller: Caller, new: NewSilence) -> SilenceView:
    now = context.clock()
    with context.write() as connection:
        row = new_silence_row(context.settings(connection), caller, new, now)
        if new.incident is not None:
            incidents.lock(connection)
            incident = get_visible_incident(connection, caller, new.incident)
            row["scope"], row["path"], row["incident"] = "incident", incident.unit, incident.id
            incident_actions.cancel_due_pages(connection, incident)
            incidents.add_to_timeline(
                connection, incident.id, "silenced", now, row["by"], new.note, caller.key_identity
            )
        return _view(context, connection, silences.add(connection, row), now)


def new_silence_row(
    tree: SettingsTree, caller: Caller, new: NewSilence, now: int
) -> SilenceColumns:
    """Check a request and fill in its defaults. For an incident, `create` sets scope and path."""
    path = caller.require_access(new.series or new.unit or "") if new.incident is None else ""
    scope: Literal["series", "unit"] = "series" if new.series else "unit"
    starts_at = now if new.starts_at is None else new.starts_at
    ends_at = min(starts_at + round(new.duration * SECOND), LATEST) if new.duration else new.ends_at
    if ends_at is not None and ends_at <= max(starts_at, now):
        raise Refused("ends_at: must be after `starts_at`, and in the future")
    repeat: QuietHours | None = None
    if new.repeat:
        repeat = new.repeat.with_default_timezone(tree.effective(scope, path)["timezone"])
    return {
        "id": new_id("sil"),
        "scope": scope,
        "path": path,
        "starts_at": starts_at,
        "ends_at": ends_at,
        "repeat": repeat,
        "by": new.by or caller.name,
        "note": new.note,
    }


def list_unexpired(context: Context, unit: str) -> list[SilenceView]:
    now = context.clock()
    with context.read() as connection:
        rows = [row for row in silences.unexpired(connection, now) if is_within(row.path, unit)]
        return [_view(context, connection, row, now) for row in rows]


def _view(context: Context, connection: Connection, row: SilenceRow, now: int) -> SilenceView:
    series_count = context.unit_tree.count_series(connection, row.path, below=row.scope != "series")
    return {
        "id": row.id,
        "unit": row.path if row.scope == "unit" else None,
        "series": row.path if row.scope == "series" else None,
        "incident": row.incident,
        "series_count": series_count,
        "starts_at": rfc3339(row.starts_at),
        "ends_at": rfc3339_or_none(row.ends_at),
        "repeat": row.repeat,
        "active": silences.active_until(row, now) is not None,
        "by": row.by,
        "note": row.note,
    }
