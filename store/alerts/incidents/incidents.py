"""Reading and updating incidents, the lock that guards them, and the queue of reviews.

An incident's status, priority and onset are computed from its alerts, and are never stored.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import sqlalchemy as sa

from store.alerts.records import AlertRow, IncidentRow, IncidentUpdate
from store.db.database import Connection, Row, in_slices, insert, select_in
from store.db.facts import set_fact
from store.db.key_filters import within_unit
from store.db.tables import alerts, incident_timeline, incidents, reviews
from store.settings.api_keys import KeyIdentity, identity_columns

_SELECT = incidents.select()
_UPDATE = incidents.update().where(incidents.c.id == sa.bindparam("row_id")).returning(incidents)
_REQUESTED_REVIEWS = (
    sa.select(reviews.c.incident)
    .where(reviews.c.at <= sa.bindparam("before"))
    .order_by(reviews.c.at)
    .limit(sa.bindparam("limit", type_=sa.Integer))
)


def lock(connection: Connection) -> None:
    """Until the commit, exclude other transactions that change alerts, incidents or webhooks.

    The shard lock is not enough, because a unit's series are spread over many shards. Also, under
    PostgreSQL a new alert and a new webhook would each miss the other's uncommitted row, and nobody
    would be notified. Take this lock before locking any alert or webhook row, or two transactions
    can deadlock.
    """
    set_fact(connection, "incidents", "")


def get(connection: Connection, id_: str) -> IncidentRow | None:
    """The incident with this id, or the incident that it was merged into."""
    row: Row = connection.execute(_SELECT.where(incidents.c.id == id_)).first()
    return get(connection, row.merged_into) if row and row.merged_into else row


def by_ids(connection: Connection, ids: Sequence[str]) -> list[IncidentRow]:
    """Unlike `get`, this returns a merged incident itself."""
    return select_in(connection, _SELECT, incidents.c.id, ids)


def has_alert(*conditions: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    """A condition for a query of incidents."""
    return sa.exists().where(alerts.c.incident == incidents.c.id, *conditions)


def without_recoveries(rows: Iterable[AlertRow]) -> list[AlertRow]:
    """Leave out the alerts that only record a series' return to normal after another alert."""
    return [row for row in rows if row.resolution != "recovery"]


def update(connection: Connection, id_: str, **values: Unpack[IncidentUpdate]) -> IncidentRow:
    """Set columns of an incident, and return its new row."""
    row: Row = connection.execute(_UPDATE, {"row_id": id_, **values}).first()
    return row


def timeline_entry(
    event: str,
    now: int,
    by: str | None = None,
    note: str | None = None,
    key: KeyIdentity | None = None,
) -> dict[str, Any]:
    """The columns that the timelines of alerts and of incidents have in common."""
    return {"at": now, "event": event, "by": by, "note": note, **identity_columns(key)}


def add_to_timeline(
    connection: Connection,
    id_: str,
    event: str,
    now: int,
    by: str | None = None,
    note: str | None = None,
    key: KeyIdentity | None = None,
) -> None:
    entry = timeline_entry(event, now, by, note, key)
    insert(connection, incident_timeline, [{"incident_id": id_, **entry}])


def request_review(connection: Connection, ids: Iterable[str | None], at: int) -> None:
    """Ask a worker to check whether these incidents need a notification.

    The review runs `group_wait` seconds after `at`.
    """
    insert(connection, reviews, [{"incident": id_, "at": at} for id_ in set(ids) if id_])


def request_review_of_open(connection: Connection, unit: str, at: int) -> None:
    query = sa.select(alerts.c.incident).where(
        alerts.c.status == "open", within_unit(alerts.c.series, unit)
    )
    request_review(connection, connection.scalars(query.distinct()), at)


def has_review_requests(connection: Connection, before: int) -> bool:
    return connection.scalar(_REQUESTED_REVIEWS, {"before": before, "limit": 1}) is not None


def claim_review_requests(connection: Connection, before: int, limit: int) -> list[str]:
    """Return the incidents of the oldest requests, and delete all requests for those incidents.

    Call this before reading the incidents, so that a request that arrives meanwhile is kept.
    """
    ids = list(set(connection.scalars(_REQUESTED_REVIEWS, {"before": before, "limit": limit})))
    for some_ids in in_slices(ids):
        connection.execute(reviews.delete().where(reviews.c.incident.in_(some_ids)))
    return ids
