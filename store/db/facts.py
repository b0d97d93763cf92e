"""Small text values that every process shares, such as the revision of the settings."""

import sqlalchemy as sa

from store.db import tables
from store.db.database import Connection, upsert

_SELECT_FACT = sa.select(tables.facts.c.value).where(tables.facts.c.id == sa.bindparam("name"))


def get_fact(connection: Connection, name: str) -> str:
    """The value, or "" if it has never been set."""
    return connection.scalar(_SELECT_FACT, {"name": name}) or ""


def set_fact(connection: Connection, name: str, value: str) -> None:
    upsert(connection, tables.facts, [{"id": name, "value": value}])
