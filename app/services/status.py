"""The service's own condition, as /v1/status, /readyz and /metrics report it."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import redis
import sqlalchemy as sa

from store.alerts import outbox
from store.clock import SECOND, rfc3339
from store.db import tables
from store.paths import is_within
from store.queue import shards
from store.queue.health_board import HealthProblem
from store.services import Services
from workers.runtime.health_checks import CAUSES, find_problems


def live_workers(services: Services, connection: sa.Connection) -> list[dict[str, Any]]:
    since = services.clock() - round(services.config.lease * SECOND)
    owners = [row.owner for row in shards.all_shards(connection)]
    return [
        {"id": row.id, "shards": owners.count(row.id), "started_at": rfc3339(row.started_at)}
        for row in shards.live_workers(connection, since)
    ]


def visible_problems(problems: Sequence[HealthProblem], unit: str | None) -> list[dict[str, str]]:
    """Troubles in words, for a key of this unit, or for anyone at all if there is none.

    A unit hears of what is above it without the details, and nothing of its neighbours.
    """
    seen = {}
    for cause, text, whose in problems:
        if whose is None or (unit is not None and is_within(whose, unit)):
            seen[text] = cause
        elif unit is None or is_within(unit, whose):
            seen[CAUSES[cause].public_text] = cause
    return [{"cause": cause, "detail": text} for text, cause in seen.items()]


def _total(connection: sa.Connection, table: sa.Table) -> int:
    return int(connection.scalar(sa.select(sa.func.sum(table.c.size))) or 0)


def service_status(services: Services, unit: str = "") -> dict[str, Any]:
    # The queue is read first: once it says 0, the counts below include all that it held.
    queued, oldest, risks = None, None, []
    with suppress(redis.RedisError):
        queued = services.queue.queued()
        oldest, risks = (
            services.queue.oldest_entry_time() if queued else None,
            services.queue.durability_warnings(),
        )
    with services.database.read() as connection:
        rows = shards.all_shards(connection)
        workers = live_workers(services, connection)
        d = tables.deliveries.c
        states = sa.select(d.status, sa.func.count()).group_by(d.status)
        deliveries = dict(connection.execute(states).all())
        ungathered = sa.select(sa.func.count()).where(tables.notices.c.delivery_id.is_(None))
        waiting = connection.scalar(ungathered)
        kept = {"held": tables.held, "unexamined": tables.late_spans, "set_aside": tables.set_aside}
        sizes = {name: _total(connection, table) for name, table in kept.items()}
    found = visible_problems(find_problems(services), unit)
    return {
        "queued": queued,
        "lag": max((services.clock() - oldest) / SECOND, 0.0) if oldest else 0.0,
        **{name: sum(getattr(row, name) for row in rows) for name in shards.COUNTERS},
        **sizes,
        "workers": workers,
        "outbox": {
            "waiting": waiting,
            **{s: deliveries.get(s, 0) for s in (outbox.PENDING, outbox.DELIVERED, outbox.FAILED)},
        },
        "troubles": found,
        "warnings": risks + [trouble["detail"] for trouble in found],
    }
