"""The MQTT thread of an API process. Only the process that holds the lease is subscribed."""

import asyncio
import logging
import threading
import time
from contextlib import suppress

import redis

from app.ingest.mqtt.broker_session import BrokerSession, ConnectionFailed
from app.ingest.mqtt.broker_settings import BrokerSettings
from app.ingest.mqtt.inbox import Inbox
from app.services.metrics import Metrics
from store.db.database import DatabaseError
from store.errors import Unavailable
from store.queue import mqtt_subscription
from store.queue.mqtt_subscription import ConnectionState, SubscriberLease
from store.services import Services
from workers.runtime.logs import summarize_error

log = logging.getLogger(__name__)

POLL_INTERVAL = 0.2  # seconds
FIRST_RECONNECT_DELAY, MAX_RECONNECT_DELAY = 0.5, 10.0  # seconds between attempts to connect


class Subscriber:
    """A context manager that runs the thread."""

    def __init__(self, services: Services, metrics: Metrics) -> None:
        self._services, self._settings = services, BrokerSettings.from_config(services.config)
        self._lease = SubscriberLease(services.queue.redis, services.config.lease)
        self._inbox = Inbox(services, metrics, self._settings)
        self._client_id = services.config.mqtt_client_id or mqtt_subscription.client_id(services)
        self._session: BrokerSession | None = None
        self._is_session_recorded = False  # whether the state in Redis describes this session
        self._status = ConnectionState(False, f"connecting to {self._settings.broker}")
        self._outage = ""  # the last storage error that was logged
        self._renew_at, self._connect_at, self._reconnect_delay = 0.0, 0.0, FIRST_RECONNECT_DELAY
        self._has_lease, self._stopping = False, threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def __enter__(self) -> "Subscriber":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join(10)

    def _run(self) -> None:
        with asyncio.Runner() as runner:
            while not self._stopping.is_set():
                try:
                    self._receive()
                    self._store(runner)
                    self._outage = ""
                except (redis.RedisError, DatabaseError, Unavailable) as error:
                    if self._outage != (cause := summarize_error(error)):
                        log.warning(
                            "MQTT messages cannot be queued, and stay unacknowledged: %s", cause
                        )
                    self._outage = cause
                    self._stopping.wait(POLL_INTERVAL)
                except Exception:
                    log.exception("the MQTT subscriber failed, and is restarting")
                    self._disconnect("an internal error in Algedonic; its log has the details")
                    self._stopping.wait(FIRST_RECONNECT_DELAY)
        self._disconnect()
        with suppress(redis.RedisError):
            self._lease.release()

    def _receive(self) -> None:
        """Connect if this process has the lease, and move the broker's messages to the inbox."""
        try:
            is_fresh = time.monotonic() < self._renew_at  # if not, the lease may have expired
            if (
                not self._session
                and self._has_lease
                and is_fresh
                and time.monotonic() >= self._connect_at
            ):
                former, self._is_session_recorded = self._lease.saved_topics(), False
                self._session = BrokerSession(
                    self._settings, self._client_id, former, self._inbox.receive
                )
            if self._session:
                self._session.poll(0 if len(self._inbox) else POLL_INTERVAL)
            else:
                self._stopping.wait(POLL_INTERVAL)
        except ConnectionFailed as error:
            self._disconnect(str(error))

    def _store(self, runner: asyncio.Runner) -> None:
        """Renew the lease, save the session's state in Redis, and queue the inbox's messages."""
        session = self._session
        if time.monotonic() >= self._renew_at:
            self._has_lease = self._lease.acquire() is not None
            if self._has_lease:
                self._lease.save_state(self._status)
            self._renew_at = time.monotonic() + min(self._services.config.lease / 4, 1.0)
        if (
            self._has_lease
            and session
            and not self._is_session_recorded
            and session.is_new is not None
        ):
            if session.is_new:
                self._lease.clear_timestamps()
            self._lease.save_topics(self._settings.topics)
            self._is_session_recorded = True
        if self._has_lease and session and session.refused_topics is not None:
            broker, self._reconnect_delay = self._settings.broker, FIRST_RECONNECT_DELAY
            refusal = f"{broker} refused the subscription to {', '.join(session.refused_topics)}"
            self._set_status(
                ConnectionState(False, refusal)
                if session.refused_topics
                else ConnectionState(True, broker)
            )
        if self._has_lease and len(self._inbox):
            self._has_lease = self._inbox.flush(self._lease, session, runner)
        if not self._has_lease:
            self._disconnect()
            self._inbox.drop_redeliverable()

    def _disconnect(self, cause: str = "") -> None:
        """Close the session. A `cause` marks a failure, after which reconnecting is delayed."""
        if self._session:
            self._session.close()
            self._session = None
        if cause:
            self._connect_at = time.monotonic() + self._reconnect_delay
            self._reconnect_delay = min(2 * self._reconnect_delay, MAX_RECONNECT_DELAY)
            self._set_status(ConnectionState(False, f"{self._settings.broker}: {cause}"))
        else:
            self._status = ConnectionState(False, f"connecting to {self._settings.broker}")

    def _set_status(self, status: ConnectionState) -> None:
        if status != self._status:
            self._status, self._renew_at = status, 0.0
            if status.connected:
                log.info("subscribed to MQTT at %s", status.detail)
            else:
                log.warning("MQTT is not being received: %s", status.detail)
