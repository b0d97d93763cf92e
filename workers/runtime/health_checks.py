"""Every way in which the service may be unable to watch or to tell, and whether it is."""

from collections.abc import Iterator
from typing import NamedTuple

import redis
import sqlalchemy as sa

from models.detector.wording import duration
from store.alerts import alerts
from store.clock import MINUTE, SECOND
from store.db import tables
from store.db.key_filters import within_unit
from store.paths import path_and_ancestors
from store.queue import mqtt_subscription, shards
from store.queue.health_board import HealthProblem
from store.services import Services
from workers.notify.delivery.dispatcher import FAILURES_UNTIL_DOWN
from workers.runtime.logs import summarize_error


class Cause(NamedTuple):
    public_text: str  # as anyone may read it
    stops: str  # "ingest", "watching", "telling", or "" if it concerns only some series


CAUSES = {
    "queue": Cause("the queue takes no observations", "ingest"),
    "database": Cause("the database is unavailable", "ingest"),
    "workers": Cause("no worker is running", "watching"),
    "shard": Cause("a shard cannot be filtered", "watching"),
    "behind": Cause("filtering is behind", "telling"),
    "loop": Cause("a part of a worker keeps failing", "telling"),
    "outbox": Cause("messages are behind", "telling"),
    "webhook": Cause("a webhook's receiver is not being told", "telling"),
    "mqtt": Cause("the MQTT broker is not being heard", "telling"),
    "joint": Cause("a joint cannot be computed", ""),
    "relations": Cause("a unit's relations cannot be computed", ""),
    "set_aside": Cause("observations failed and were set aside", ""),
    "series_limit": Cause("new series are being refused", ""),
    "clock": Cause("a sender's clock has jumped", ""),
}
MAX_LAG, MAX_CLOCK_PROBLEMS = MINUTE, 20
_W, _A = tables.webhooks.c, tables.alerts.c


def _queue_problems(services: Services) -> Iterator[HealthProblem]:
    queue, now = services.queue, services.clock()
    try:
        if refusal := queue.refusal_reason():
            yield HealthProblem("queue", f"the queue takes no observations: {refusal}")
        if (oldest := queue.oldest_entry_time()) and now - oldest > MAX_LAG:
            yield HealthProblem(
                "behind", f"filtering is {duration((now - oldest) / SECOND)} behind"
            )
        if (link := mqtt_subscription.connection_state(services)) and not link.connected:
            yield HealthProblem("mqtt", f"the MQTT broker is not being heard: {link.detail}", "")
        yield from services.board.current()
    except redis.RedisError:
        yield HealthProblem("queue", "the queue is unreachable: ingest is answering 503")


def _webhook_problems(connection: sa.Connection) -> Iterator[HealthProblem]:
    rows = connection.execute(tables.webhooks.select().order_by(_W.created_at)).all()
    heard = {row.unit for row in rows if row.enabled}
    for row in rows:
        name = f"the webhook {row.id}" + (f" of {row.unit}" if row.unit else "")
        if (row.failures or 0) >= FAILURES_UNTIL_DOWN:
            state = "is failing" if row.enabled else "is off until it is enabled again"
            yield HealthProblem("webhook", f"{name} {state}: {row.error}", row.unit)
        elif not row.enabled and heard.isdisjoint(path_and_ancestors(row.unit)):
            is_owed = (_A.status == alerts.OPEN, _A.notify, within_unit(_A.series, row.unit))
            if connection.scalar(sa.select(_A.id).where(*is_owed).limit(1)):
                text = f"{name} is paused, and no other above it hears of the open alerts"
                yield HealthProblem("webhook", text, row.unit)


def _database_problems(services: Services, connection: sa.Connection) -> Iterator[HealthProblem]:
    now, config = services.clock(), services.config
    if not shards.live_workers(connection, now - round(config.lease * SECOND)):
        yield HealthProblem(
            "workers",
            "no worker is running, so observations wait in the queue; "
            "a first start compiles the filter for a minute or two",
        )
    overdue = now - 2 * MAX_LAG - round(config.group_wait * SECOND)
    deadlines = (_A.due_at, tables.reviews.c.at, tables.deliveries.c.due_at)
    if any(connection.scalar(sa.select(at).where(at < overdue).limit(1)) for at in deadlines):
        yield HealthProblem("outbox", "messages are more than two minutes behind")
    yield from _webhook_problems(connection)
    if entries := connection.scalar(sa.select(sa.func.count()).select_from(tables.set_aside)):
        text = f"{entries} queue entries failed and were set aside; see /v1/set-aside"
        yield HealthProblem("set_aside", text)
    adrift = sa.select(_A.series).where(_A.status == alerts.OPEN, _A.kind == "clock")
    for key in connection.scalars(adrift.order_by(_A.series).limit(MAX_CLOCK_PROBLEMS)):
        yield HealthProblem(
            "clock", f"the clock of {key} has jumped, so its readings count as late", key
        )


def find_problems(services: Services) -> list[HealthProblem]:
    found = list(_queue_problems(services))
    try:
        with services.database.read() as connection:
            found += _database_problems(services, connection)
    except sa.exc.SQLAlchemyError as error:
        found.append(
            HealthProblem("database", f"the database is unavailable: {summarize_error(error)}", "")
        )
    return found
