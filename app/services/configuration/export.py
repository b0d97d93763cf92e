"""The document's shape, and writing out the present one. It never holds a secret."""

import re
from typing import Any

import sqlalchemy as sa

from app.api.schemas.fields import Json
from app.services.access import Caller
from store.alerts import silences
from store.clock import rfc3339, rfc3339_or_none
from store.db import tables
from store.db.database import Row
from store.db.key_filters import within_unit
from store.paths import natural_sort_key


class StoredConfiguration:
    """The rows that a caller's document is about."""

    def __init__(self, connection: sa.Connection, caller: Caller, now: int) -> None:
        def own(table: sa.Table, path: str) -> list[Row]:
            rows = connection.execute(table.select().where(within_unit(table.c[path], caller.unit)))
            return sorted(rows, key=lambda row: (natural_sort_key(getattr(row, path)), str(row[0])))

        self.settings = {
            (r.scope, r.path): r.chosen for r in own(tables.settings, "path") if r.chosen
        }
        lasting = {row.id for row in silences.unexpired(connection, now) if not row.incident}
        self.silences = [row for row in own(tables.silences, "path") if row.id in lasting]
        self.joints = [
            r for r in own(tables.joints, "key") if all(map(caller.can_access, r.members))
        ]
        self.receivers: dict[str, Row] = {}
        for row in sorted(own(tables.webhooks, "unit"), key=lambda row: row.created_at):
            self.receivers[row.id if row.name in (None, "", *self.receivers) else row.name] = row


def _filled(**values: Any) -> Json:
    return {name: value for name, value in values.items() if value is not None}


def _variable(*words: str) -> str:
    return "${" + re.sub("[^A-Z0-9]+", "_", "_".join(("receiver", *words)).upper()) + "}"


def _receiver(name: str, row: Row) -> Json:
    """Any address may hold a token, as Slack's and Discord's do, so none is written."""
    headers = {header: _variable(name, header) for header in row.headers or ()}
    kind = {"unit": row.unit, "format": row.format, "per": row.per, "priorities": row.priorities}
    state = {"headers": headers or None, "enabled": None if row.enabled else False}
    return _filled(name=name, url=_variable(name, "url"), **kind, **state)


def _silence(row: Row, now: int) -> Json:
    start = rfc3339(row.starts_at) if row.starts_at > now else None
    span = {"starts_at": start, "ends_at": rfc3339_or_none(row.ends_at), "repeat": row.repeat}
    return _filled(**{row.scope: row.path}, **span, by=row.by, note=row.note)


def to_document(stored: StoredConfiguration, now: int) -> Json:
    def settings(wanted: str) -> Json:
        own = (
            (path, chosen) for (scope, path), chosen in stored.settings.items() if scope == wanted
        )
        return {path: dict(sorted(chosen.items())) for path, chosen in own}

    return {
        "units": settings("unit"),
        "series": settings("series"),
        "silences": [_silence(row, now) for row in stored.silences],
        "joints": [{"key": row.key, "members": row.members} for row in stored.joints],
        "receivers": [_receiver(name, row) for name, row in stored.receivers.items()],
    }
