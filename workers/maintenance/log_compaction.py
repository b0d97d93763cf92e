"""Giving back, in a lull, the disk that the embedded database's and queue's logs took in a rush."""

import sqlalchemy as sa

from store.db import tables
from store.services import Services

INTERVAL_SECONDS = 2.0  # seconds
_PROCESSED = sa.select(sa.func.sum(tables.shards.c.processed))


class LogCompactor:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._processed: int | None = None

    def compact_if_idle(self) -> None:
        services = self._services
        with services.database.read() as connection:
            before, self._processed = self._processed, connection.scalar(_PROCESSED)
        if before == self._processed and not services.queue.queued():
            services.database.truncate_wal()
            if not services.config.redis_url:
                services.queue.compact_log()
