"""Actions on a whole incident: acknowledging, closing, unmarking and reactivating it.

The caller must hold `incidents.lock`, and must have read the incident while holding it.
"""

from collections.abc import Collection

from algedonic_compat.adapters.incidents import paging_reasons
from store.alerts import alerts, silences, suppressions
from store.alerts.incidents import incidents
from store.alerts.records import AlertRow, IncidentRow
from store.db.database import Connection
from store.settings.api_keys import KeyIdentity


def _alerts_of(connection: Connection, incident: IncidentRow) -> list[AlertRow]:
    return incidents.alerts_of(connection, [incident.id])[incident.id]


def _current_paging_reasons(connection: Connection, incident: IncidentRow) -> set[str]:
    return paging_reasons(incidents.as_members(_alerts_of(connection, incident)))


def mark_reasons_as_known(connection: Connection, incident: IncidentRow) -> None:
    """Record that a person has seen the incident as it is now. Only a new reason pages again."""
    known = _current_paging_reasons(connection, incident).union(incident.known or ())
    incidents.update(connection, incident.id, known=sorted(known))


def acknowledge(
    connection: Connection,
    incident: IncidentRow,
    now: int,
    by: str | None,
    note: str | None,
    key: KeyIdentity | None,
) -> None:
    """Acknowledge the incident and its open alerts. Acknowledging it again changes nothing."""
    open_ids = [row.id for row in _alerts_of(connection, incident) if row.status == alerts.OPEN]
    if open_ids or not incident.taken:
        mark_reasons_as_known(connection, incident)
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
    rows = incidents.without_recoveries(_alerts_of(connection, incident))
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
    if marked := [row for row in _alerts_of(connection, incident) if row.marked_at is not None]:
        suppressions.unmark(connection, marked, now, by, key)
        incidents.add_to_timeline(connection, incident.id, "unmarked", now, by, None, key)


def reactivate_if_worse(
    connection: Connection, ids: Collection[str], now: int
) -> dict[str, str | None]:
    """Cancel the acknowledgement and the silences of each incident that has a new paging reason.

    Return the incidents that stay acknowledged, as a map from the id to who acknowledged it.
    """
    rows = incidents.by_ids(connection, list(ids))
    silenced_ids = {silence.incident for silence in silences.unexpired(connection, now)}
    acknowledged_by = {}
    for incident in rows:
        if not (incident.taken or incident.id in silenced_ids):
            continue
        if _current_paging_reasons(connection, incident).difference(incident.known or ()):
            incidents.update(connection, incident.id, taken=None)
            silences.end_for_incident(connection, incident.id, now)
        elif incident.taken:
            acknowledged_by[incident.id] = incident.taken["by"]
    return acknowledged_by
