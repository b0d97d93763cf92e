import sqlalchemy as sa

from store.db import tables
from store.db.database import upsert

_SELECT_FACT = sa.select(tables.facts.c.value).where(tables.facts.c.id == sa.bindparam("name"))


def get_fact(connection: sa.Connection, name: str) -> str:
    return connection.scalar(_SELECT_FACT, {"name": name}) or ""


def set_fact(connection: sa.Connection, name: str, value: str) -> None:
    upsert(connection, tables.facts, [{"id": name, "value": value}])
