"""The dead-letter table: queue entries that always failed, kept until retried or deleted."""

from collections.abc import Sequence

import sqlalchemy as sa

from store.db.database import Row, insert
from store.db.tables import set_aside
from store.errors import NotFound


def add(connection: sa.Connection, rows: Sequence[dict[str, object]]) -> None:
    insert(connection, set_aside, rows)


def oldest(connection: sa.Connection, limit: int) -> Sequence[Row]:
    return connection.execute(set_aside.select().order_by(set_aside.c.id).limit(limit)).all()


def count(connection: sa.Connection) -> int:
    return connection.execute(sa.select(sa.func.count()).select_from(set_aside)).scalar_one()


def pop(connection: sa.Connection, id_: int) -> bytes:
    """Delete an entry, and return it in its encoded form."""
    delete = set_aside.delete().where(set_aside.c.id == id_).returning(set_aside.c.entry)
    if not 0 < id_ < 2**62 or (data := connection.scalar(delete)) is None:
        raise NotFound(f"there is no set-aside entry {id_}")
    return data
