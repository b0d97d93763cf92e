"""Settings of series and units. A series inherits each one from the nearest unit that sets it."""

import secrets
from typing import Any, Literal, TypeAlias

import sqlalchemy as sa

from store.db.database import upsert
from store.db.facts import get_fact, set_fact
from store.db.tables import settings
from store.paths import path_and_ancestors
from store.settings.effective_settings import DEFAULT_SETTINGS

Scope: TypeAlias = Literal["series", "unit"]


class SettingsTree:
    """Every chosen setting, in memory; `refresh` is cheap while none has changed."""

    def __init__(self) -> None:
        self.revision: str | None = None
        self._overrides: dict[tuple[str, str], dict[str, Any]] = {}

    def refresh(self, connection: sa.Connection) -> "SettingsTree":
        revision = get_fact(connection, "settings")
        if revision != self.revision:
            rows = connection.execute(settings.select())
            self._overrides = {(row.scope, row.path): row.chosen for row in rows}
            self.revision = revision
        return self

    def own(self, scope: Scope, path: str) -> dict[str, Any]:
        return self._overrides.get((scope, path), {})

    def effective(self, scope: Scope, path: str, sent_as_counter: bool = False) -> dict[str, Any]:
        found = DEFAULT_SETTINGS | {"counter": sent_as_counter}
        if self._overrides:
            for unit in reversed(path_and_ancestors(path)):
                found.update(self.own("unit", unit))
            found.update(self.own(scope, path))
        return found

    def overrides_of(self, name: str) -> list[tuple[str, Any]]:
        """Each path at which this setting is chosen, with the value."""
        return [(path, own[name]) for (_, path), own in self._overrides.items() if name in own]


def _bump_revision(connection: sa.Connection) -> None:
    """Tell every process to reload. The row's lock also puts concurrent changes in order."""
    set_fact(connection, "settings", secrets.token_hex(8))


def change(connection: sa.Connection, scope: Scope, path: str, changes: dict[str, Any]) -> None:
    _bump_revision(connection)
    query = sa.select(settings.c.chosen).where(settings.c.scope == scope, settings.c.path == path)
    merged = (connection.scalar(query) or {}) | changes
    chosen = {name: value for name, value in merged.items() if value is not None}
    upsert(connection, settings, [{"scope": scope, "path": path, "chosen": chosen}])


def clear(connection: sa.Connection, scope: Scope, path: str) -> None:
    _bump_revision(connection)
    connection.execute(settings.delete().where(settings.c.scope == scope, settings.c.path == path))
