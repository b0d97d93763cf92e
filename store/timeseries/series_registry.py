"""The catalogue of series."""

from collections.abc import Sequence

import sqlalchemy as sa

from models.detector.incidents import unit_of
from store.db.database import Row, insert_if_absent, select_in
from store.db.key_filters import contains_words, within_unit
from store.db.tables import relations, series, shards
from store.errors import NotFound
from store.paths import key_problem, shard_of
from store.settings import settings_tree

_ALL = series.select()


def by_keys(connection: sa.Connection, keys: Sequence[str]) -> list[Row]:
    return select_in(connection, _ALL, series.c.key, keys)


def in_unit(connection: sa.Connection, unit: str) -> Sequence[Row]:
    return connection.execute(series.select().where(within_unit(series.c.key, unit))).all()


def get(connection: sa.Connection, key: str) -> Row:
    if key_problem(key) or not (found := by_keys(connection, [key])):
        raise NotFound(f"there is no series {key!r}; GET /v1/series lists them")
    return found[0]


def register(connection: sa.Connection, keys: Sequence[str], now: int) -> None:
    start = {"created_at": now, "compacted": 0, "sent_as_counter": False}
    insert_if_absent(
        connection, series, [{"key": k, "shard": shard_of(k), **start} for k in sorted(keys)]
    )


def mark_counters(connection: sa.Connection, keys: Sequence[str]) -> None:
    connection.execute(series.update().where(series.c.key.in_(keys)).values(sent_as_counter=True))


def list_page(
    connection: sa.Connection, unit: str, search: str, after: str, limit: int
) -> Sequence[Row]:
    query = series.select().where(within_unit(series.c.key, unit), series.c.key > after)
    query = query.where(contains_words(series.c.key, search))
    return connection.execute(query.order_by(series.c.key).limit(limit)).all()


def fence(connection: sa.Connection, row: Row) -> None:
    """Fail the next commit of the series' worker, so that it drops what it remembers."""
    connection.execute(
        shards.update().where(shards.c.id == row.shard).values(epoch=shards.c.epoch + 1)
    )


def delete(connection: sa.Connection, row: Row) -> None:
    """Delete a fenced series with its observations, alerts and settings."""
    connection.execute(series.delete().where(series.c.id == row.id))
    settings_tree.clear(connection, "series", row.key)
    unit = unit_of(row.key)
    if not list_page(
        connection, unit, "", "", 1
    ):  # or the same history, sent again, would be no news
        connection.execute(relations.delete().where(relations.c.unit == unit))
