"""Setting aside the observations that make a batch fail, so that the others can be processed."""

import logging
from collections.abc import Callable

import redis

from store.db.database import DataError, DriverError, IntegrityError, PoolTimeout
from store.queue.batch import Entry
from store.queue.shards import Fenced
from store.queue.streams import QueuedEntry
from workers.detection.shard import DryRunComplete, Shard

log = logging.getLogger(__name__)

_OUTAGES = (DriverError, PoolTimeout, redis.RedisError, OSError, MemoryError)


def is_outage(error: Exception) -> bool:
    """Whether the database or the queue failed, and the observations are not the cause.

    An unclear case counts as an outage: a shard that waits loses nothing, and its lag is visible.
    """
    return isinstance(error, _OUTAGES) and not isinstance(error, DataError)


def decode(
    queued: list[QueuedEntry], shard: int, now: int
) -> tuple[list[Entry], list[dict[str, object]]]:
    """Return the entries that can be decoded, and `set_aside` rows for the others."""
    entries, set_aside = [], []
    for item in queued:
        try:
            entries.append(Entry.decode(item.data))
        except ValueError as error:
            set_aside.append(_set_aside_row(shard, 0, item.data, error, now))
    return entries, set_aside


def isolate(
    entries: list[Entry], new_shard: Callable[[], Shard], now: int
) -> tuple[list[Entry], list[dict[str, object]]]:
    """Find the series that fail, by bisection with dry runs. Each dry run needs a new `Shard`.

    Returns the entries without those series, and `set_aside` rows for their observations.
    """
    set_aside: list[dict[str, object]] = []

    def working_keys(keys: list[str]) -> list[str]:
        shard, part = new_shard(), _restricted_to(entries, set(keys))
        try:
            shard.process(part, shard.lease.position, dry_run=True)
        except DryRunComplete:
            pass
        except Exception as error:
            # A constraint violation is no outage here: other shards have committed meanwhile.
            is_down = is_outage(error) and not isinstance(error, IntegrityError)
            if is_down or isinstance(error, Fenced):
                raise
            if middle := len(keys) // 2:
                return working_keys(keys[:middle]) + working_keys(keys[middle:])
            for entry in part:
                size, data = len(entry.batch), entry.encode()
                set_aside.append(_set_aside_row(shard.lease.shard, size, data, error, now))
            return []
        return keys

    keys = sorted({key for entry in entries for key in entry.batch.keys})
    return _restricted_to(entries, set(working_keys(keys))), set_aside


def _restricted_to(entries: list[Entry], keys: set[str]) -> list[Entry]:
    return [part for entry in entries if (part := entry.restricted_to(keys))]


def _set_aside_row(
    shard: int, size: int, data: bytes, error: Exception, now: int
) -> dict[str, object]:
    cause = f"{type(error).__name__}: {error}".partition("\n")[0][:500]
    log.error("setting aside %d observations of shard %d: %s", size, shard, cause)
    return {"shard": shard, "size": size, "at": now, "error": cause, "entry": data}
