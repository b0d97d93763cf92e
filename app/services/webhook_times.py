"""Checks a webhook's `at`, `timezone` and `hours`, and fills in their defaults."""

from typing import Any

from app.api.schemas.silences import Repeat
from store.alerts import schedules
from store.db.database import Connection
from store.errors import Refused
from store.settings.settings_tree import SettingsTree

FIELDS = ("at", "timezone", "hours")


def checked_columns(
    connection: Connection,
    per: str,
    unit: str,
    now: int,
    *,
    at: list[str] | None,
    timezone: str | None,
    hours: Repeat | None,
) -> dict[str, Any]:
    """The values of `FIELDS` to store. A missing time zone is the unit's setting at this moment."""
    if per != "digest" and at is not None:
        raise Refused('at: only a digest has times; add "per": "digest"')
    if per != "digest" and timezone is not None:
        raise Refused("timezone: only a digest has one; the time zone of `hours` goes inside it")
    if per == "digest" and at is None:
        raise Refused('at: give the times of day of the digest, such as ["06:00", "18:00"]')
    if not (at or hours):
        return dict.fromkeys(FIELDS)
    # The shared tree is not used, because it would keep the settings of a dry run.
    zone = timezone or SettingsTree().refresh(connection).effective("unit", unit)["timezone"]
    stored_hours = hours.with_default_timezone(zone) if hours else None
    if at is None:
        return {"at": None, "timezone": None, "hours": stored_hours}
    if schedules.next_time_of_day(at, zone, stored_hours, now) is None:
        raise Refused("at: none of these times is within `hours`, so no digest would be sent")
    return {"at": sorted(set(at)), "timezone": zone, "hours": stored_hours}
