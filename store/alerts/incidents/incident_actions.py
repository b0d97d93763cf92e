"""Actions on a whole incident: acknowledging, closing and unmarking it.

The caller must hold `incidents.lock`, and must have read the incident while holding it.
"""

from store.alerts import alerts, suppressions
from store.alerts.incidents import incident_alerts, incidents
from store.alerts.records import IncidentRow
from store.db.database import Connection
from store.settings.api_keys import KeyIdentity


def cancel_due_pages(connection: Connection, incident: IncidentRow) -> None:
    """A person has seen the incident as it is now, so only later news pages."""
    rows = incident_alerts.alerts_of(connection, [incident.id])[incident.id]
    alerts.update_many(
        connection, {row.id: {"is_page_due": False} for row in rows if row.is_page_due}
    )


def acknowledge(
    connection: Connection,
    incident: IncidentRow,
    now: int,
    by: str | None,
    note: str | None,
    key: KeyIdentity | None,
) -> None:
    """Acknowledge the incident and its open alerts. Acknowledging it again changes nothing."""
    unresolved = incident_alerts.unresolved(connection, incident.id)
    open_ids = [row.id for row in unresolved if row.status == alerts.OPEN]
    if open_ids or not incident.taken:
        cancel_due_pages(connection, incident)
        incidents.update(connection, incident.id, taken={"by": by})
        incidents.add_to_timeline(connection, incident.id, alerts.ACKNOWLEDGED, now, by, note, key)
        alerts.acknowledge(connection, open_ids, now, by, note, key)


def close(
    connection: Connection,
    incident: IncidentRow,
    resolution: str,
    now: int,
    by: str | None,
    note: str | None,
    key: KeyIdentity | None,
) -> None:
    """Resolve all the incident's alerts. Any later alert starts a new incident."""
    shown = incident_alerts.alerts_of(connection, [incident.id])[incident.id]
    by_id = {row.id: row for row in (*shown, *incident_alerts.unresolved(connection, incident.id))}
    rows = incidents.without_recoveries(by_id.values())
    if resolution == suppressions.NOT_A_FAULT:
        has_effect = any(row.marked_at is None for row in rows)
        suppressions.mark(connection, rows, now, by, note, key)
    else:
        has_effect = any(row.status != alerts.RESOLVED for row in rows)
        alerts.resolve(connection, [row.id for row in rows], resolution, now, by, note, key)
    incidents.update(connection, incident.id, is_closed=True)
    if has_effect:
        incidents.add_to_timeline(connection, incident.id, resolution, now, by, note, key)


def unmark(
    connection: Connection, incident: IncidentRow, now: int, by: str | None, key: KeyIdentity | None
) -> None:
    """Remove the "not a fault" mark from each of the incident's alerts."""
    if marked := incident_alerts.marked(connection, incident.id):
        suppressions.unmark(connection, marked, now, by, key)
        incidents.add_to_timeline(connection, incident.id, "unmarked", now, by, None, key)
