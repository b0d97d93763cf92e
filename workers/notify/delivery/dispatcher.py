"""The delivery loop. Each busy webhook has a thread of its own, so a dead one delays no other."""

import logging
import random
import threading
import time
from collections.abc import Callable

import sqlalchemy as sa

from store.alerts import alerts, outbox
from store.alerts.alert_view import view
from store.alerts.incidents import incidents
from store.clock import DAY, SECOND
from store.db.database import Row, insert
from store.db.tables import attempts, deliveries, webhooks
from store.services import Services
from store.settings import webhooks as settings_webhooks
from store.settings.config import Config
from workers.notify.channels import payloads
from workers.notify.channels.http_sender import HttpSender, SendResult

log = logging.getLogger(__name__)

# Seconds before each retry: about a day in all.
BACKOFF_SECONDS = (1, 4, 15, 60, 300, 900, *[1800] * 52)
FAILURES_UNTIL_DOWN = 2  # failures in a row at which a receiver counts as down
_D = deliveries.c
_WITH_DUE = sa.select(_D.webhook_id).where(_D.due_at <= sa.bindparam("now")).distinct()


def claim_duration(config: Config) -> int:
    return round((config.webhook_timeout + 3) * SECOND)


class Dispatcher:
    def __init__(
        self,
        services: Services,
        sender: HttpSender | None = None,
        on_sent: Callable[[], None] = lambda: None,
    ) -> None:
        config = services.config
        self._services, self._on_sent = services, on_sent
        self._sender = sender or HttpSender(config.webhook_allow, config.webhook_timeout)
        self._threads: dict[str, threading.Thread] = {}

    def dispatch(self) -> None:
        with self._services.database.read() as connection:
            due = connection.scalars(_WITH_DUE, {"now": self._services.clock()}).all()
        self._threads = {id_: thread for id_, thread in self._threads.items() if thread.is_alive()}
        for webhook_id in set(due) - set(self._threads):
            thread = threading.Thread(target=self._drain, args=(webhook_id,), daemon=True)
            self._threads[webhook_id] = thread
            thread.start()

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for thread in list(self._threads.values()):
            thread.join(max(deadline - time.monotonic(), 0))

    def _drain(self, webhook_id: str) -> None:
        try:
            while self._deliver_next(webhook_id):
                self._on_sent()
        except Exception as error:  # the claim runs out, and the delivery is tried again
            log.warning("delivery to %s was interrupted: %s", webhook_id, type(error).__name__)

    def _deliver_next(self, webhook_id: str) -> bool:
        services, now = self._services, self._services.clock()
        is_due = (_D.webhook_id == webhook_id, _D.due_at <= now)
        first = sa.select(_D.id).where(*is_due).order_by(_D.due_at, _D.created_at).limit(1)
        # The claim is a later deadline. It is marked done only after the 2xx, so a crash in
        # between sends it again, under the same id.
        claimed_until = now + claim_duration(services.config)
        claim = deliveries.update().where(_D.id == first.scalar_subquery(), *is_due)
        with services.database.write() as connection:
            row = connection.execute(
                claim.values(due_at=claimed_until).returning(deliveries)
            ).first()
            if not row:
                return False
            webhook = connection.execute(webhooks.select().where(webhooks.c.id == webhook_id)).one()
            told = (
                self._current(connection, row) if webhook.format == "alertmanager" else row.alerts
            )
        began, body = time.monotonic(), ""
        if webhook.format == "apprise":
            from workers.notify.channels import apprise  # Apprise is slow to import

            outcome = apprise.send(services, webhook.url, row)
        else:
            body = payloads.encode(payloads.render(webhook.format, row, told, now))
            outcome = self._sender.send(
                webhook.url, webhook.secret, row.id, body, now, webhook.headers
            )
        with services.database.write() as connection:
            if outcome.error or webhook.failures:  # alerts may have to be told again
                incidents.lock(connection)
            if not (held := settings_webhooks.lock(connection, webhook_id)):
                return False
            is_too_long = outcome.status == 413 and row.size > 1 and row.type.startswith("alert.")
            if is_too_long:  # its notices are lost, and told again in messages of half the size
                outcome = outcome._replace(is_permanent=True)
                own = webhooks.update().where(webhooks.c.id == webhook_id)
                connection.execute(own.values(most_bytes=len(body) // 2))
            self._record(connection, row, outcome, time.monotonic() - began, is_too_long)
            self._note_health(connection, held, row, outcome)
        return True

    def _current(self, connection: sa.Connection, row: Row) -> list[payloads.Alert]:
        """Alertmanager keeps the last word on an alert, so a retry must not carry an old one."""
        found = alerts.by_ids(connection, [alert["id"] for alert in row.alerts])
        current = {a.id: view(a, self._services.public_url) | {"was": a.was} for a in found}
        return [current.get(alert["id"], alert) for alert in row.alerts]

    def _record(
        self,
        connection: sa.Connection,
        row: Row,
        outcome: SendResult,
        seconds: float,
        is_too_long: bool,
    ) -> None:
        now, due_at = self._services.clock(), None
        if not outcome.error:
            status = outbox.DELIVERED
        elif (
            outcome.is_permanent
            or row.tries >= len(BACKOFF_SECONDS)
            or row.type in (outbox.PING, outbox.REFRESH)
        ):
            status = outbox.FAILED
        else:
            wait = max(BACKOFF_SECONDS[row.tries] * random.uniform(0.8, 1.0), outcome.retry_after)
            status, due_at = outbox.PENDING, now + round(min(wait * SECOND, DAY))
        mine = deliveries.update().where(_D.id == row.id, _D.due_at == row.due_at)
        if not connection.execute(
            mine.values(status=status, due_at=due_at, tries=row.tries + 1)
        ).rowcount:
            return  # deleted, or taken over after the claim ran out
        attempt = {"delivery_id": row.id, "at": now, "seconds": seconds}
        insert(connection, attempts, [attempt | {"status": outcome.status, "error": outcome.error}])
        if outcome.error:
            log.warning("delivery %s to %s: %s", row.id, row.webhook_id, outcome.error)
        if status == outbox.FAILED:
            outbox.mark_notices_lost(
                connection, [row.id], now + (0 if is_too_long else outbox.RENOTIFY_AFTER)
            )
        if row.incident and status != outbox.PENDING:
            incidents.request_review(connection, [row.incident["id"]], now)
        if outcome.status == 410:
            outbox.disable_webhook(connection, row.webhook_id)

    def _note_health(
        self, connection: sa.Connection, webhook: Row, row: Row, outcome: SendResult
    ) -> None:
        own, now = webhooks.update().where(webhooks.c.id == webhook.id), self._services.clock()
        if outcome.error and row.type != outbox.PING:
            count = (webhook.failures or 0) + (FAILURES_UNTIL_DOWN if outcome.is_permanent else 1)
            connection.execute(own.values(failures=count, error=outcome.error))
        elif not outcome.error and webhook.failures:
            connection.execute(own.values(failures=None, error=None))
            outbox.cancel_backoff(
                connection, webhook, now, now + claim_duration(self._services.config)
            )
        if outcome.status == 410 or (
            not outcome.error and (webhook.failures or 0) >= FAILURES_UNTIL_DOWN
        ):
            outbox.schedule_catch_up(connection, webhook, now)
