"""Stored settings of series and units, and their inheritance.

A series inherits each setting from the nearest unit above it that sets it.
"""

import secrets
from typing import Any, Literal, TypeAlias

import sqlalchemy as sa

from store.db.database import upsert
from store.db.facts import get_fact, set_fact
from store.db.tables import settings
from store.paths import path_and_ancestors
from store.settings.effective_settings import DEFAULT_SETTINGS, EffectiveSettings

Scope: TypeAlias = Literal["series", "unit"]


class SettingsTree:
    """An in-memory copy of all overrides. `refresh` is one small query if none has changed."""

    def __init__(self) -> None:
        self.revision: str | None = None
        self._overrides: dict[tuple[str, str], Any] = {}

    def refresh(self, connection: sa.Connection) -> "SettingsTree":
        revision = get_fact(connection, "settings")
        if revision != self.revision:
            rows = connection.execute(settings.select())
            self._overrides = {(row.scope, row.path): row.chosen for row in rows}
            self.revision = revision
        return self

    def own(self, scope: Scope, path: str) -> dict[str, Any]:
        """The overrides on exactly this series or unit, by setting name."""
        return self._overrides.get((scope, path), {})

    def effective(
        self, scope: Scope, path: str, sent_as_counter: bool = False
    ) -> EffectiveSettings:
        """All settings after inheritance. `sent_as_counter` is the default of `counter`."""
        merged = DEFAULT_SETTINGS.copy()
        merged["counter"] = sent_as_counter
        if overrides := self._overrides:
            for unit in reversed(path_and_ancestors(path)):
                merged.update(overrides.get(("unit", unit), {}))
            merged.update(overrides.get((scope, path), {}))
        return merged

    def overrides_of(self, name: str) -> list[tuple[str, Any]]:
        """The path and value of every override of one setting."""
        return [(path, own[name]) for (_, path), own in self._overrides.items() if name in own]


def _bump_revision(connection: sa.Connection) -> None:
    """Make every process reload. The lock on this row also serialises concurrent changes."""
    set_fact(connection, "settings", secrets.token_hex(8))


def change(connection: sa.Connection, scope: Scope, path: str, changes: dict[str, Any]) -> None:
    """Merge `changes` into the overrides of a series or unit. None removes an override."""
    _bump_revision(connection)
    query = sa.select(settings.c.chosen).where(settings.c.scope == scope, settings.c.path == path)
    merged = (connection.scalar(query) or {}) | changes
    chosen = {name: value for name, value in merged.items() if value is not None}
    upsert(connection, settings, [{"scope": scope, "path": path, "chosen": chosen}])


def clear(connection: sa.Connection, scope: Scope, path: str) -> None:
    """Remove all overrides of a series or unit."""
    _bump_revision(connection)
    connection.execute(settings.delete().where(settings.c.scope == scope, settings.c.path == path))
