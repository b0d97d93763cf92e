"""The delivery loop. Each busy webhook has a thread of its own, so a dead one delays no other."""

import json
import logging
import random
import threading
import time
from collections.abc import Callable

import sqlalchemy as sa

from store import alerts, outbox
from store.alert_view import view
from store.clock import DAY, SECOND
from store.database import Row, in_slices, insert
from store.services import Services
from store.tables import alerts as alerts_table
from store.tables import attempts, deliveries, notices, webhooks
from workers import payloads
from workers.sending import Outcome, Sender

log = logging.getLogger(__name__)

# Seconds before each retry: about a day in all.
BACK_OFF = (1, 4, 15, 60, 300, 900, 1800, 3600, 7200, 14400, 28800, 28800)
_D = deliveries.c


class Delivery:
    def __init__(
        self,
        services: Services,
        sender: Sender | None = None,
        on_sent: Callable[[], None] = lambda: None,
    ) -> None:
        config = services.config
        self._services, self._on_sent = services, on_sent
        self._sender = sender or Sender(config.webhook_allow, config.webhook_timeout)
        self._threads: dict[str, threading.Thread] = {}

    def dispatch(self) -> None:
        query = sa.select(_D.webhook_id).where(_D.due_at <= self._services.clock()).distinct()
        with self._services.database.read() as connection:
            due = connection.scalars(query).all()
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
        claimed_until = now + round((services.config.webhook_timeout + 3) * SECOND)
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
        body = json.dumps(payloads.render(webhook.format, row, told, now), separators=(",", ":"))
        began = time.monotonic()
        outcome = self._sender.send(webhook.url, webhook.secret, row.id, body, now)
        with services.database.write() as connection:
            self._record(connection, row, outcome, time.monotonic() - began)
        return True

    def _current(self, connection: sa.Connection, row: Row) -> list[payloads.Alert]:
        """Alertmanager keeps the last word on an alert, so a retry must not carry an old one."""
        found = alerts.by_ids(connection, [alert["id"] for alert in row.alerts])
        current = {alert.id: view(alert, self._services.public_url) for alert in found}
        return [current.get(alert["id"], alert) for alert in row.alerts]

    def _record(
        self, connection: sa.Connection, row: Row, outcome: Outcome, seconds: float
    ) -> None:
        now, due_at = self._services.clock(), None
        if not outcome.error:
            status = outbox.DELIVERED
        elif (
            outcome.is_permanent
            or row.tries >= len(BACK_OFF)
            or row.type in (outbox.PING, outbox.REFRESH)
        ):
            status = outbox.FAILED
        else:
            wait = max(BACK_OFF[row.tries] * random.uniform(0.8, 1.2), outcome.retry_after)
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
        if outcome.status == 410:
            outbox.disable(connection, row.webhook_id)


def refresh(services: Services) -> None:
    """Tell each Alertmanager again of the alerts that it holds and that are still firing."""
    now = services.clock()
    is_due = (webhooks.c.format == "alertmanager", webhooks.c.enabled, webhooks.c.refresh_at <= now)
    with services.database.read() as connection:
        if not connection.scalar(sa.select(webhooks.c.id).where(*is_due).limit(1)):
            return
    with services.database.write() as connection:
        claim = webhooks.update().where(*is_due).values(refresh_at=now + payloads.REFRESH_EVERY)
        for webhook in connection.execute(claim.returning(webhooks)).all():
            last = (_D.webhook_id == webhook.id, _D.type == outbox.REFRESH)
            connection.execute(deliveries.delete().where(*last))
            told = (notices.c.webhook_id == webhook.id, notices.c.type == outbox.RAISED)
            firing = alerts_table.select().join(notices).where(*told, alerts.UNRESOLVED)
            views = [view(row, services.public_url) for row in connection.execute(firing)]
            for some in in_slices(views, 1000):
                outbox.add_delivery(
                    connection, webhook.id, outbox.REFRESH, webhook.unit, list(some), now
                )
