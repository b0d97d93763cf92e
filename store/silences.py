"""Silences: times in which a unit's or a series' alerts are recorded but tell nobody."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from store.clock import LATEST, from_datetime, to_datetime
from store.database import Row
from store.paths import is_within
from store.tables import silences

DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def unexpired(connection: sa.Connection, now: int) -> Sequence[Row]:
    lasting = sa.or_(silences.c.ends_at.is_(None), silences.c.ends_at > now)
    return connection.execute(silences.select().where(lasting).order_by(silences.c.starts_at)).all()


def covers(silence: Row, key: str) -> bool:
    return key == silence.path if silence.scope == "series" else is_within(key, silence.path)


def quiet_until(silence: Row, now: int) -> int | None:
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
