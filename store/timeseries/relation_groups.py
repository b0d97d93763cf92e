"""Queries for relation monitoring: the series that can be grouped, and each group's saved model."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

import sqlalchemy as sa

from store.db.database import Connection, Row, in_slices, insert_if_absent
from store.db.tables import relations, series

# A row's `place` is `place_of(band, index)`. Index 0 is a tier's first group. After a review, that
# row has no model, and its `last_time` is the time of the review. Places below `_PLACES_PER_BAND`
# were written by releases before 0.4, which had no tiers.
_PLACES_PER_BAND = 2**24
_LOWEST_BAND = -32


def place_of(band: int, index: int = 0) -> int:
    return (band - _LOWEST_BAND) * _PLACES_PER_BAND + index


class SavedGroup(Protocol):
    """A row of the `relations` table."""

    unit: str
    place: int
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


def at(connection: Connection, unit: str, place: int) -> SavedGroup | None:
    return connection.execute(relations.select().filter_by(unit=unit, place=place)).first()


def last_times(connection: Connection, unit: str, band: int) -> list[int | None]:
    """The `last_time` of a tier's rows, or else of the unit's rows from before there were tiers.

    None means that all stored observations count as seen.
    """
    query = sa.select(relations.c.last_time).filter_by(unit=unit)
    own = connection.scalars(query.where(_in_band(band))).all()
    return list(own or connection.scalars(query.where(relations.c.place < _PLACES_PER_BAND)))


def record_review(
    connection: Connection, unit: str, band: int, time: int, places: Collection[int]
) -> None:
    """Note a tier's latest review, and delete the models that are not at one of these places."""
    query = sa.select(relations.c.place).filter_by(unit=unit).where(_in_band(band))
    of_this_unit = relations.delete().filter_by(unit=unit)
    for unused in in_slices(sorted(set(connection.scalars(query)) - set(places))):
        connection.execute(of_this_unit.where(relations.c.place.in_(unused)))
    review = {"unit": unit, "place": place_of(band), "members": "reviewed", "last_time": time}
    insert_if_absent(connection, relations, [review])


def _in_band(band: int) -> sa.ColumnElement[bool]:
    return relations.c.place.between(place_of(band), place_of(band + 1) - 1)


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
