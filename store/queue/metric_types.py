"""What is known of Prometheus metrics' types, which every API process shares through Redis."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from store.db.database import Row
from store.db.tables import series as table
from store.timeseries import series_registry

_REDIS_KEY = "algedonic:metric-types"


def load(redis: Any, subjects: Sequence[str]) -> dict[str, bool]:
    """Whether each is a counter, of those that are known."""
    found = redis.hmget(_REDIS_KEY, subjects) if subjects else ()
    return {name: own == b"1" for name, own in zip(subjects, found, strict=True) if own is not None}


def save(redis: Any, types: dict[str, bool], max_subjects: int) -> None:
    """Past `most` subjects, only those that are known already are changed."""
    if types and redis.hlen(_REDIS_KEY) + len(types) > max_subjects:
        types = {name: types[name] for name in load(redis, list(types))}
    if types:
        redis.hset(
            _REDIS_KEY, mapping={name: int(is_counter) for name, is_counter in types.items()}
        )


def delete(redis: Any, key: str) -> None:
    redis.hdel(_REDIS_KEY, key)


def unmark_counter(connection: sa.Connection, row: Row) -> None:
    """Have the series watched as it is sent. Its worker remembers the mark, and so is fenced."""
    series_registry.fence(connection, row)
    connection.execute(table.update().where(table.c.id == row.id).values(sent_as_counter=False))
