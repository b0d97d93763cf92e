"""The connections that one process shares among its loops or routes."""

from store.clock import Clock, now
from store.db.database import Database
from store.queue.embedded import redis_url
from store.queue.health_board import HealthBoard
from store.queue.streams import Queue
from store.settings.config import Config
from store.timeseries.history import History


class Services:
    """The configuration, clock, database, queue and caches of one process."""

    def __init__(self, config: Config, clock: Clock = now) -> None:
        self.config, self.clock = config, clock
        self.database = Database(config.database, config.lease)
        self.database.check_version()
        self.queue = Queue(redis_url(config), config.max_queued)
        self.board = HealthBoard(self.queue.redis, clock)
        self.history = History()
        # A separate cache for the run states of machines, which a worker reads in every round.
        self.run_state_history = History()
        self.public_url = (config.public_url or "http://127.0.0.1:8000").rstrip("/")

    def check(self) -> None:
        """Raise unless both the queue and the database answer."""
        self.queue.queued()
        with self.database.read() as connection:
            connection.exec_driver_sql("SELECT 1")

    def close(self) -> None:
        self.queue.close()
        self.database.close()
