"""Setting aside the observations that make a batch fail, so that the rest can go on."""

import logging
from collections.abc import Callable

import redis
import sqlalchemy as sa

from store.queue.batch import Entry
from store.queue.shards import Fenced
from store.queue.streams import QueuedEntry
from workers.detection.shard import DryRunComplete, Shard

log = logging.getLogger(__name__)

_OUTAGES = (sa.exc.DBAPIError, sa.exc.TimeoutError, redis.RedisError, OSError, MemoryError)


def is_outage(error: Exception) -> bool:
    """Whether the database or the queue failed, through no fault of the observations.

    In doubt it did: a shard that waits loses nothing, and shows as lag.
    """
    return isinstance(error, _OUTAGES) and not isinstance(error, sa.exc.DataError)


def decode(
    queued: list[QueuedEntry], shard: int, now: int
) -> tuple[list[Entry], list[dict[str, object]]]:
    """The entries that can be read, and rows for `set_aside` of those that cannot."""
    entries, unreadable = [], []
    for item in queued:
        try:
            entries.append(Entry.decode(item.data))
        except ValueError as error:
            unreadable.append(_row(shard, 0, item.data, error, now))
    return entries, unreadable


def _row(shard: int, size: int, data: bytes, error: Exception, now: int) -> dict[str, object]:
    cause = f"{type(error).__name__}: {error}".partition("\n")[0][:500]
    log.error("setting aside %d observations of shard %d: %s", size, shard, cause)
    return {"shard": shard, "size": size, "at": now, "error": cause, "entry": data}


def _only(entries: list[Entry], keys: set[str]) -> list[Entry]:
    return [own for entry in entries if (own := entry.restricted_to(keys))]


def isolate(
    entries: list[Entry], fresh: Callable[[], Shard], now: int
) -> tuple[list[Entry], list[dict[str, object]]]:
    """Find the series that fail, by halving, in transactions that are rolled back."""
    set_aside: list[dict[str, object]] = []

    def sound(keys: list[str]) -> list[str]:
        shard, part = fresh(), _only(entries, set(keys))
        try:
            shard.process(part, shard.lease.position, dry_run=True)
        except DryRunComplete:
            pass
        except Exception as error:
            is_refused = isinstance(error, sa.exc.IntegrityError)  # while other shards' are taken
            if (is_outage(error) and not is_refused) or isinstance(error, Fenced):
                raise
            if len(keys) > 1:
                return sound(keys[: len(keys) // 2]) + sound(keys[len(keys) // 2 :])
            number = shard.lease.shard
            set_aside.extend(_row(number, len(e.batch), e.encode(), error, now) for e in part)
            return []
        return keys

    keys = sorted({key for entry in entries for key in entry.batch.keys})
    return _only(entries, set(sound(keys))), set_aside
