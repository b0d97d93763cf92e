"""Messages between their arrival and their acknowledgement."""

import asyncio
import hashlib
import logging
from collections import deque
from itertools import islice
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

from app.ingest import parsed
from app.ingest.intake import Intake
from app.ingest.mqtt import message_parser
from app.ingest.mqtt.broker_session import BrokerSession
from app.ingest.mqtt.broker_settings import BrokerSettings
from app.ingest.parsed import Parsed, Rejection
from app.services.access import ANONYMOUS
from app.services.metrics import Metrics
from store.queue.mqtt_subscription import ReceivedMessage, SubscriberLease
from store.services import Services

log = logging.getLogger(__name__)

MAX_MESSAGES_PER_BATCH = 1000  # messages
MAX_BUFFERED_BYTES = 64 * 2**20  # roughly in bytes, while the queue is down; then QoS 0 is dropped
_MAX_LOGGED_TOPICS = 1000  # topics


class _Arrival(NamedTuple):
    session: BrokerSession
    message: MQTTMessage
    topic: str
    arrival_time: int

    @property
    def size(self) -> int:
        return 1000 + len(self.message.payload)

    def receipt(self) -> ReceivedMessage:
        message = self.message
        digest = hashlib.sha256(self.topic.encode() + b"\x00" + message.payload).hexdigest()[:16]
        return ReceivedMessage(message.mid, digest, self.arrival_time, bool(message.dup))


class Inbox:
    def __init__(self, services: Services, metrics: Metrics, settings: BrokerSettings) -> None:
        self._services, self._metrics, self._settings = services, metrics, settings
        self._intake = Intake(services, metrics)
        self._waiting: deque[_Arrival] = deque()
        self._buffered_bytes = self._next_free_time = 0
        self._logged_topics: set[str] = set()

    def __len__(self) -> int:
        return len(self._waiting)

    def receive(self, session: BrokerSession, message: MQTTMessage) -> None:
        if not message.qos and self._buffered_bytes > MAX_BUFFERED_BYTES:
            self._metrics.rejected.labels("overflow").inc()
            return
        try:
            topic = message.topic
        except UnicodeError:
            topic = ""
        stamp = max(self._services.clock(), self._next_free_time)
        # The rows of an array are stamped a microsecond apart, and there is a comma between them.
        self._next_free_time = stamp + 1 + message.payload.count(b",")
        self._waiting.append(arrival := _Arrival(session, message, topic, stamp))
        self._buffered_bytes += arrival.size

    def drop_redeliverable(self) -> None:
        """Leave to the process whose turn it is whatever the broker will send again."""
        self._waiting = deque(each for each in self._waiting if not each.message.qos)
        self._buffered_bytes = sum(each.size for each in self._waiting)

    def _parse(self, arrival: _Arrival, stamp: int, row: int) -> Parsed:
        _, message, topic, _ = arrival
        if not (message.payload and topic and self._settings.wants(topic)):
            return parsed.join([])
        try:
            found = message_parser.parse(
                topic, bytes(message.payload), stamp, self._settings.options, message.retain
            )
        except Exception:  # it would come again for ever, and hold up every other
            log.exception("a message on %r could not be read", topic)
            found = parsed.join([])
            found.rejected.append(Rejection(0, "row", "a fault in Algedonic"))
        found.rows[:] = row
        found.rejected = [each._replace(row=row) for each in found.rejected]
        return found

    def flush(
        self, lease: SubscriberLease, session: BrokerSession | None, runner: asyncio.Runner
    ) -> bool:
        """Queue some, then acknowledge them, or on an error keep them. False if out of turn."""
        some = list(islice(self._waiting, MAX_MESSAGES_PER_BATCH))
        settled = lease.acquire([each.receipt() for each in some if each.message.qos])
        if settled is None:
            return False
        stamps = iter(settled)
        found = parsed.join(
            [
                self._parse(each, next(stamps) if each.message.qos else each.arrival_time, row)
                for row, each in enumerate(some)
            ]
        )
        runner.run(self._intake.accept(found, ANONYMOUS, "mqtt", self._services.clock()))
        for row, _, detail in found.rejected:
            if (topic := some[row].topic) not in self._logged_topics and len(
                self._logged_topics
            ) < _MAX_LOGGED_TOPICS:
                self._logged_topics.add(topic)
                log.warning("a message on %r was rejected (said once a topic): %s", topic, detail)
        for each in some:
            self._buffered_bytes -= self._waiting.popleft().size
            if each.session is session:  # on a later connection, its id may be another message's
                each.session.acknowledge(each.message)
        return True
