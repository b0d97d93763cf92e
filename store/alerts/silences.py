"""Silences: times in which a unit's, a series' or an incident's alerts are told to nobody."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from store.alerts.incidents import incidents
from store.alerts.records import SilenceColumns, SilenceRow
from store.clock import LATEST, from_datetime, to_datetime
from store.db.database import Row
from store.db.key_filters import within_unit
from store.db.tables import alerts, silences
from store.paths import is_within

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_LASTS = sa.or_(silences.c.ends_at.is_(None), silences.c.ends_at > sa.bindparam("now"))
_UNEXPIRED = silences.select().where(_LASTS).order_by(silences.c.starts_at)


def unexpired(connection: sa.Connection, now: int) -> Sequence[Row]:
    return connection.execute(_UNEXPIRED, {"now": now}).all()


def active(connection: sa.Connection, now: int) -> list[tuple[Row, int]]:
    """Each silence that is in a quiet spell, with the spell's end."""
    spells = [(silence, active_until(silence, now)) for silence in unexpired(connection, now)]
    return [(silence, until) for silence, until in spells if until]


def silenced_until(active_silences: Sequence[tuple[Row, int]], alert: Row) -> int | None:
    """When the last of the spells that cover an alert ends, if any does."""
    ends = (
        until for silence, until in active_silences if covers(silence, alert.series, alert.incident)
    )
    return max(ends, default=None)


def covers(silence: Row, key: str, incident: str | None = None) -> bool:
    if silence.scope == "incident":
        return incident == silence.incident
    return key == silence.path if silence.scope == "series" else is_within(key, silence.path)


def add(connection: sa.Connection, silence: SilenceColumns) -> SilenceRow:
    row: Row = connection.execute(silences.insert().values(silence).returning(silences)).one()
    return row


def end_by_id(connection: sa.Connection, id_: str, now: int, unit: str = "") -> bool:
    """End a silence now. Return False if there is none with this id within `unit`."""
    return bool(end(connection, (silences.c.id == id_) & within_unit(silences.c.path, unit), now))


def end(connection: sa.Connection, which: sa.ColumnElement[bool], now: int) -> list[Row]:
    """End silences now, and have what they held back told."""
    ended = connection.execute(silences.delete().where(which).returning(silences)).all()
    for silence in ended:
        is_within_it = within_unit(alerts.c.series, silence.path)
        connection.execute(
            alerts.update().where(alerts.c.silenced, is_within_it).values(due_at=now)
        )
        incidents.request_review_of_open(connection, silence.path, now)
    return list(ended)


def active_until(silence: Row, now: int) -> int | None:
    """When the present quiet spell ends; None if there is none."""
    end = LATEST if silence.ends_at is None else silence.ends_at
    if not silence.starts_at <= now < end:
        return None
    if not (repeat := silence.repeat):
        return end
    zone = ZoneInfo(repeat["timezone"])
    opens, closes = time.fromisoformat(repeat["start"]), time.fromisoformat(repeat["end"])
    today = to_datetime(now).astimezone(zone).date()
    for day in (today, today - timedelta(days=1)):  # a spell belongs to the day on which it opens
        first = from_datetime(datetime.combine(day, opens, zone))
        last = from_datetime(datetime.combine(day + timedelta(days=closes <= opens), closes, zone))
        if DAYS[day.weekday()] in repeat["days"] and first <= now < last:
            return min(last, end)
    return None
