"""Which worker holds which shard, and the fence that makes a stale holder harmless.

A lease lasts as long as its worker's heartbeat. Correctness does not rest on that timing: taking
a shard raises its epoch, and every write of a holder is conditional on the epoch that it took.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sqlalchemy as sa

from store.db.database import Row, upsert
from store.db.tables import shards, workers

COUNTERS = ("processed", "stored", "late", "repeated", "conflicting")


class Fenced(Exception):
    """The shard has another holder, or one of its series was deleted. Nothing was written."""


class Lease(NamedTuple):
    shard: int
    epoch: int
    position: str


_ADVANCE = (
    shards.update()
    .where(
        shards.c.id == sa.bindparam("shard"),
        shards.c.epoch == sa.bindparam("held_epoch"),
        shards.c.position == sa.bindparam("old_position"),
    )
    .values({name: shards.c[name] + sa.bindparam(f"more_{name}") for name in COUNTERS})
)


def advance(connection: sa.Connection, lease: Lease, position: str, **counts: int) -> Lease:
    """Compare and set the position. Must be the first statement of a holder's transaction."""
    values = {f"more_{name}": counts.get(name, 0) for name in COUNTERS}
    held = {"shard": lease.shard, "held_epoch": lease.epoch, "old_position": lease.position}
    if connection.execute(_ADVANCE, {**held, **values, "position": position}).rowcount != 1:
        raise Fenced
    return lease._replace(position=position)


def check_lease(connection: sa.Connection, lease: Lease) -> None:
    advance(connection, lease, lease.position)


def heartbeat(connection: sa.Connection, worker: str, started_at: int, now: int) -> None:
    upsert(connection, workers, [{"id": worker, "started_at": started_at, "seen_at": now}])


def live_workers(connection: sa.Connection, since: int) -> Sequence[Row]:
    query = workers.select().where(workers.c.seen_at >= since)
    return connection.execute(query.order_by(workers.c.started_at, workers.c.id)).all()


def all_shards(connection: sa.Connection) -> Sequence[Row]:
    return connection.execute(shards.select().order_by(shards.c.id)).all()


def acquire(connection: sa.Connection, seen: Row, worker: str) -> Lease | None:
    """Take a shard, unless someone has since `seen` was read."""
    update = shards.update().where(shards.c.id == seen.id, shards.c.epoch == seen.epoch)
    update = update.values(owner=worker, epoch=seen.epoch + 1)
    position = connection.scalar(update.returning(shards.c.position))
    return None if position is None else Lease(seen.id, seen.epoch + 1, position)


def release(connection: sa.Connection, shard: int, worker: str) -> None:
    mine = shards.update().where(shards.c.id == shard, shards.c.owner == worker)
    connection.execute(mine.values(owner=None))


def end_leases(connection: sa.Connection, worker: str | None = None) -> None:
    """End a worker's leases now; every worker's if none is named."""
    connection.execute(workers.delete().where(workers.c.id == worker if worker else sa.true()))


def end_leases_by_prefix(connection: sa.Connection, prefix: str) -> None:
    """End the leases of the workers whose names begin so."""
    connection.execute(workers.delete().where(workers.c.id.startswith(prefix, autoescape=True)))
