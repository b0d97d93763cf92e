"""Queries for relation monitoring: the series that can be grouped, and each group's saved model."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import sqlalchemy as sa

from store.db.database import Connection, Row, insert_if_absent
from store.db.tables import relations, series


class SavedGroup(Protocol):
    """A row of the `relations` table."""

    unit: str
    place: int  # the group's index among the groups of its unit
    members: str  # a digest of the members and their settings
    last_time: int | None  # the model has seen observations up to this time
    state: bytes | None


class Version(NamedTuple):
    """The columns that a save compares, to notice that another worker has saved in between."""

    members: str
    last_time: int | None


def series_count_and_last_id(connection: Connection) -> tuple[int, int | None]:
    """A pair that changes whenever a series is added or deleted, because ids are never reused."""
    count, last_id = connection.execute(sa.select(sa.func.count(), sa.func.max(series.c.id))).one()
    return count, last_id


def all_series(connection: Connection) -> Sequence[Row]:
    """The `id`, `key`, `sent_as_counter` and `compacted` of every series."""
    columns = (series.c.id, series.c.key, series.c.sent_as_counter, series.c.compacted)
    return connection.execute(sa.select(*columns)).all()


def of_unit(connection: Connection, unit: str) -> Sequence[SavedGroup]:
    return connection.execute(relations.select().where(relations.c.unit == unit)).all()


def compare_and_save(
    connection: Connection,
    unit: str,
    place: int,
    expected: Version | None,
    new: Version,
    state: bytes,
) -> bool:
    """Save a group's model if the stored version is `expected`, and return whether it was.

    `expected` is None for a group that had no row.
    """
    key = {"unit": unit, "place": place}
    if expected is None:
        insert_if_absent(connection, relations, [key | {"members": ""}])
        expected = Version("", None)
    update = relations.update().filter_by(**key, members=expected.members)
    update = update.where(relations.c.last_time.is_not_distinct_from(expected.last_time))
    return connection.execute(update.values(**new._asdict(), state=state)).rowcount == 1
