"""Lists the settings that are set on each unit and series itself, without inheritance."""

from collections.abc import Sequence

from store.db.database import Connection, Row
from store.db.key_filters import within_unit
from store.db.tables import settings


def in_unit(connection: Connection, unit: str) -> Sequence[Row]:
    """The `scope`, `path` and `chosen` settings of each unit and series within `unit`."""
    return connection.execute(settings.select().where(within_unit(settings.c.path, unit))).all()
