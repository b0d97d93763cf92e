"""What a digest says, and how far each receiver's digests have got.

A digest's span is a range of ids in the alerts' timeline, not a range of times. A transaction reads
the clock before it waits for its locks, so an alert can be stored just after a digest with a time
just before it. Alerts begin and end under `incidents.lock`, so those events are committed in the
order of their ids, and leave no such gap.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast
from urllib.parse import urlencode

import sqlalchemy as sa

from models.detector.priority import PRIORITIES, Priority
from store.alerts import alert_view, outbox, silences
from store.alerts.alerts import OPEN, UNRESOLVED, by_ids
from store.alerts.records import ActiveSilence, DigestEntry, DigestMessage, DigestSection
from store.clock import from_rfc3339, rfc3339
from store.db.database import Connection, Row
from store.db.key_filters import within_unit
from store.db.tables import alerts, deliveries, timeline, webhooks

MAX_ENTRIES = 30  # in each section; three sections of this length still fit in an e-mail
MAX_SERIES_NAMED = 5  # in each entry

_Condition = sa.ColumnElement[bool]
_RANK = sa.case({name: rank for rank, name in enumerate(PRIORITIES)}, value=alerts.c.priority)
_IS_BAD_NEWS = sa.case((alerts.c.tone == "pleasure", 0), else_=1)
_IS_UNACKNOWLEDGED = sa.case((alerts.c.status == OPEN, 1), else_=0)
_WORST_FIRST = (_RANK, _IS_BAD_NEWS, _IS_UNACKNOWLEDGED)  # each in descending order


def last_event(connection: Connection) -> int:
    """The id of the newest event of any alert. The caller must hold `incidents.lock`."""
    return connection.scalar(sa.select(sa.func.max(timeline.c.id))) or 0


def build(connection: Connection, webhook: Row, public_url: str, now: int) -> DigestMessage:
    """The digest of all that happened since the last one that this webhook received.

    It needs one snapshot, and no lock. The database does the counting, so the number of rows that
    are read into Python does not depend on the number of alerts.
    """
    events = sa.select(timeline.c.alert_id).where(timeline.c.id > webhook.covered_event)
    beginnings = events.where(timeline.c.event.in_(("raised", "reopened")))
    # The event that ends an alert is named after its resolution. A recovery is not a fault: it only
    # records that an earlier alert has ended.
    ended = alerts.alias("ended")
    endings = events.join(ended, ended.c.id == timeline.c.alert_id).where(
        ended.c.resolution == timeline.c.event, ended.c.resolution != "recovery"
    )
    newest_event = max(
        connection.scalar(query.with_only_columns(sa.func.max(timeline.c.id)))
        or webhook.covered_event
        for query in (beginnings, endings)
    )
    is_new = alerts.c.id.in_(beginnings)
    is_covered = sa.and_(
        within_unit(alerts.c.series, webhook.unit),
        alerts.c.priority.in_(webhook.priorities or PRIORITIES),
        alerts.c.notify,
        alerts.c.excused_by.is_(None),
    )
    active_silences = silences.active(connection, now)

    def section(condition: _Condition) -> DigestSection:
        return _section(connection, is_covered & condition, active_silences, public_url)

    filters = {"unit": webhook.unit} if webhook.unit else {}
    return {
        "since": rfc3339(webhook.covered_until),
        "until": rfc3339(now),
        "timezone": webhook.timezone,
        "url": f"{public_url}/#/incidents?{urlencode(filters | {'status': 'all'}, safe='/')}",
        "new": section(UNRESOLVED & is_new),
        "open": section(UNRESOLVED & ~is_new),
        "ended": section(alerts.c.id.in_(endings)),
        "last_event": newest_event,
    }


def _section(
    connection: Connection,
    condition: _Condition,
    active_silences: Sequence[ActiveSilence],
    public_url: str,
) -> DigestSection:
    """One entry for each incident, so that one large event cannot crowd out the quiet ones."""
    groups = (
        sa.select(
            alerts.c.incident,
            sa.func.max(_RANK).label("rank"),
            sa.func.count().label("alert_count"),
            sa.func.count(alerts.c.series.distinct()).label("series_count"),
        )
        .where(condition)
        .group_by(alerts.c.incident)
    )
    worst_first = [sa.func.max(column).desc() for column in _WORST_FIRST]
    listed = connection.execute(
        groups.order_by(*worst_first, sa.func.min(alerts.c.onset), alerts.c.incident).limit(
            MAX_ENTRIES
        )
    ).all()
    group = groups.subquery().c
    totals = connection.execute(
        sa.select(group.rank, sa.func.count(), sa.func.sum(group.alert_count)).group_by(group.rank)
    ).all()
    by_rank = {rank: count for rank, count, _ in totals}

    members = _worst_alerts(connection, condition, [row.incident for row in listed])
    worst = {row.incident: row for row in by_ids(connection, [m[0].id for m in members.values()])}
    entries: list[DigestEntry] = []
    for row in listed:
        silenced_until = silences.silenced_until(active_silences, worst[row.incident])
        alert = alert_view.view(worst[row.incident], public_url, silenced_until)
        entries.append(
            {
                "incident": row.incident,
                "alert": alert["id"],
                "priority": alert["priority"],
                "summary": alert["summary"],
                "status": alert["status"],
                "silenced": alert["silenced"],
                "acknowledged_by": alert["acknowledged_by"],
                "resolution": alert["resolution"],
                "series": list(dict.fromkeys(member.series for member in members[row.incident])),
                "series_count": row.series_count,
                "alert_count": row.alert_count,
                "url": f"{public_url}/#/incidents/{row.incident}",
            }
        )
    return {
        "total": sum(by_rank.values()),
        "alert_count": sum(int(count) for _, _, count in totals),
        "priorities": {
            cast(Priority, name): by_rank.get(rank, 0)
            for rank, name in reversed(list(enumerate(PRIORITIES)))
        },
        "items": entries,
    }


def _worst_alerts(
    connection: Connection, condition: _Condition, incident_ids: Sequence[str]
) -> dict[str, list[Row]]:
    """The id and series of the few worst alerts of each incident, worst first."""
    order: list[Any] = [*(column.desc() for column in _WORST_FIRST), alerts.c.onset, alerts.c.id]
    place = sa.func.row_number().over(partition_by=alerts.c.incident, order_by=order)
    ranked = (
        sa.select(alerts.c.id, alerts.c.series, alerts.c.incident, place.label("place"))
        .where(condition, alerts.c.incident.in_(incident_ids))
        .subquery()
    )
    query = sa.select(ranked).where(ranked.c.place <= MAX_SERIES_NAMED).order_by(ranked.c.place)
    by_incident = defaultdict(list)
    for row in connection.execute(query):
        by_incident[row.incident].append(row)
    return by_incident


def cancel_pending(connection: Connection, webhook_id: str) -> None:
    """Stop retrying the webhook's earlier digests, because the next one covers their spans."""
    pending = deliveries.update().where(
        deliveries.c.webhook_id == webhook_id,
        deliveries.c.type == outbox.DIGEST,
        deliveries.c.status == outbox.PENDING,
    )
    connection.execute(pending.values(status=outbox.FAILED, due_at=None))


def record_received(connection: Connection, webhook_id: str, digest: DigestMessage) -> None:
    """The next digest begins where this one ended, unless this is an old one that was resent."""
    until = from_rfc3339(digest["until"])
    update = webhooks.update().where(webhooks.c.id == webhook_id, webhooks.c.covered_until < until)
    connection.execute(update.values(covered_until=until, covered_event=digest["last_event"]))
