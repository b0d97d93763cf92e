"""Which Prometheus metrics are counters. The API processes share this through Redis.

A subject is a name that a type is recorded for: a source's metric, or one series' key.
"""

from collections.abc import Sequence
from typing import Any

from store.db.database import Connection, Row
from store.db.tables import series
from store.timeseries import series_registry

_REDIS_KEY = "algedonic:metric-types"


def load(redis: Any, subjects: Sequence[str]) -> dict[str, bool]:
    """Whether each subject is a counter. Unknown subjects are left out."""
    found = redis.hmget(_REDIS_KEY, subjects) if subjects else ()
    pairs = zip(subjects, found, strict=True)
    return {name: value == b"1" for name, value in pairs if value is not None}


def save(redis: Any, types: dict[str, bool], max_subjects: int) -> None:
    """Record types. If that could exceed `max_subjects`, only known subjects are updated."""
    if types and redis.hlen(_REDIS_KEY) + len(types) > max_subjects:
        types = {name: types[name] for name in load(redis, list(types))}
    if types:
        redis.hset(
            _REDIS_KEY, mapping={name: int(is_counter) for name, is_counter in types.items()}
        )


def delete(redis: Any, key: str) -> None:
    redis.hdel(_REDIS_KEY, key)


def unmark_counter(connection: Connection, row: Row) -> None:
    """Stop treating a series as a counter. Its worker has cached the flag, so it is fenced."""
    series_registry.fence(connection, row)
    connection.execute(series.update().where(series.c.id == row.id).values(sent_as_counter=False))
