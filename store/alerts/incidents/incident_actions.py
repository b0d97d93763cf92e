"""What people do to an incident as a whole, and when it stops being theirs.

The caller holds `incidents.lock`, and read the incident under it.
"""

from collections.abc import Collection

import sqlalchemy as sa

from models.detector.incidents import paging_reasons
from store.alerts import alerts, silences, suppressions
from store.alerts.incidents import incidents
from store.db import tables
from store.db.database import Row, select_in
from store.settings.api_keys import KeyIdentity


def _own(connection: sa.Connection, id_: str) -> list[Row]:
    return incidents.alerts_of(connection, [id_])[id_]


def mark_reasons_as_known(connection: sa.Connection, incident: Row) -> None:
    """A person has seen it as it is now, so only what is worse than this is news."""
    seen = paging_reasons(incidents.as_members(_own(connection, incident.id)))
    incidents.update(connection, incident.id, known=sorted(seen.union(incident.known or ())))


def acknowledge(
    connection: sa.Connection,
    incident: Row,
    now: int,
    by: str | None,
    note: str | None,
    key: KeyIdentity | None,
) -> None:
    """Whoever takes it first keeps it."""
    waiting = [row.id for row in _own(connection, incident.id) if row.status == alerts.OPEN]
    if waiting or not incident.taken:
        mark_reasons_as_known(connection, incident)
        incidents.update(connection, incident.id, taken={"by": by})
        incidents.add_to_timeline(connection, incident.id, alerts.ACKNOWLEDGED, now, by, note, key)
        alerts.acknowledge(connection, waiting, now, by, note, key)


def close(
    connection: sa.Connection,
    incident: Row,
    resolution: str,
    now: int,
    by: str | None,
    note: str | None,
    key: KeyIdentity | None,
) -> None:
    """End every alert of it. Whatever comes next is a new incident."""
    own = incidents.without_recoveries(_own(connection, incident.id))
    if resolution == suppressions.NOT_A_FAULT:
        is_new = any(row.marked_at is None for row in own)
        suppressions.mark(connection, own, now, by, note, key)
    else:
        is_new = any(row.status != alerts.RESOLVED for row in own)
        alerts.resolve(connection, [row.id for row in own], resolution, now, by, note, key)
    incidents.update(connection, incident.id, is_closed=True)
    if is_new:
        incidents.add_to_timeline(connection, incident.id, resolution, now, by, note, key)


def unmark(
    connection: sa.Connection, incident: Row, now: int, by: str | None, key: KeyIdentity | None
) -> None:
    if marked := [row for row in _own(connection, incident.id) if row.marked_at is not None]:
        suppressions.unmark(connection, marked, now, by, key)
        incidents.add_to_timeline(connection, incident.id, "unmarked", now, by, None, key)


def reactivate_if_worse(
    connection: sa.Connection, ids: Collection[str], now: int
) -> dict[str, str | None]:
    """Undo the taking and the silence of those that new alerts have made materially worse.

    Return who has each one that is still taken.
    """
    rows = select_in(connection, tables.incidents.select(), tables.incidents.c.id, list(ids))
    muted = {silence.incident for silence in silences.unexpired(connection, now)}
    taken = {}
    for row in rows:
        if not (row.taken or row.id in muted):
            continue
        if paging_reasons(incidents.as_members(_own(connection, row.id))).difference(
            row.known or ()
        ):
            incidents.update(connection, row.id, taken=None)
            silences.end(connection, tables.silences.c.incident == row.id, now)
        elif row.taken:
            taken[row.id] = row.taken["by"]
    return taken
