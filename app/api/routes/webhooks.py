import sqlalchemy as sa
from fastapi import APIRouter

from app.api.dependencies import Admin, ContextDep
from app.api.schemas import pagination
from app.api.schemas.fields import Json, UnitQuery
from app.api.schemas.webhooks import NewWebhook, WebhookChanges
from app.services import webhooks as receivers
from app.services.context import Context
from app.services.webhooks import check_enabled, get_visible
from store.alerts import outbox
from store.clock import rfc3339
from store.db.database import Row
from store.db.key_filters import within_unit
from store.db.tables import webhooks

router = APIRouter(tags=["webhooks"])


def _view(context: Context, connection: sa.Connection, row: Row) -> Json:
    facts = {"id": row.id, "name": row.name, "url": receivers.redacted_url(row), "unit": row.unit}
    facts |= {"format": row.format, "headers": sorted(row.headers or ())}
    # An incident belongs to a unit, so it never reaches a webhook on one series.
    covered = context.unit_tree.count_series(connection, row.unit, itself=row.per == "alert")
    facts |= {"per": row.per, "priorities": row.priorities, "series_count": covered}
    facts["error"] = row.error  # of its latest attempt, unless that succeeded
    return facts | {"enabled": row.enabled, "created_at": rfc3339(row.created_at)}


@router.post("/v1/webhooks", status_code=201)
def create_webhook(context: ContextDep, caller: Admin, new: NewWebhook) -> Json:
    """Add a receiver. The `secret` that signs its messages is shown only here."""
    with context.write() as connection:
        made = receivers.create(context, connection, caller, new)
        secret = None if made.format == "apprise" else made.secret
        return _view(context, connection, made) | {"secret": secret}


@router.get("/v1/webhooks")
def list_webhooks(context: ContextDep, caller: Admin, unit: UnitQuery = "") -> Json:
    query = webhooks.select().where(within_unit(webhooks.c.unit, caller.restrict_unit(unit)))
    with context.read() as connection:
        rows = connection.execute(query.order_by(webhooks.c.unit, webhooks.c.created_at))
        return pagination.single_page([_view(context, connection, row) for row in rows.all()])


@router.get("/v1/webhooks/{id}")
def get_webhook(context: ContextDep, caller: Admin, id: str) -> Json:
    with context.read() as connection:
        return _view(context, connection, get_visible(connection, caller, id))


@router.patch("/v1/webhooks/{id}")
def change_webhook(context: ContextDep, caller: Admin, id: str, changes: WebhookChanges) -> Json:
    """Change a webhook's address or priorities, pause it, or enable it again after a 410."""
    with context.write() as connection:
        receivers.change(context, connection, caller, get_visible(connection, caller, id), changes)
        return _view(context, connection, get_visible(connection, caller, id))


@router.delete("/v1/webhooks/{id}", status_code=204)
def delete_webhook(context: ContextDep, caller: Admin, id: str) -> None:
    with context.write() as connection:
        receivers.delete(connection, get_visible(connection, caller, id), context.clock())


@router.post("/v1/webhooks/{id}/test", status_code=202)
def ping_webhook(context: ContextDep, caller: Admin, id: str) -> Json:
    """Send a signed test message, once. The outcome appears at /v1/deliveries/{id}."""
    with context.write() as connection:
        check_enabled(row := get_visible(connection, caller, id))
        delivery = outbox.add_delivery(connection, id, outbox.PING, row.unit, [], context.clock())
    return {"id": delivery, "status": outbox.PENDING}
