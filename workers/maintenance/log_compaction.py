"""Shrinks the logs of SQLite and the embedded queue, which keep the size of their busiest time."""

from store.queue import shards
from store.services import Services

INTERVAL_SECONDS = 2.0


class LogCompactor:
    """Compacts the logs while no observations are arriving."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._processed: int | None = None

    def compact_if_idle(self) -> None:
        """Compact if nothing is queued, and nothing has been processed since the last call."""
        services = self._services
        with services.database.read() as connection:
            previous, self._processed = self._processed, shards.total_processed(connection)
        if previous == self._processed and not services.queue.queued():
            services.database.truncate_wal()
            if not services.config.redis_url:  # an external Redis is not ours to rewrite
                services.queue.compact_log()
