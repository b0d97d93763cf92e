from typing import Literal

import sqlalchemy as sa
from fastapi import APIRouter

from app.api.dependencies import Admin, ContextDep
from app.api.schemas import pagination
from app.api.schemas.fields import Cursor, Json, Limit
from app.services import webhooks
from app.services.deliveries import _BRIEF, _D, _views, _visible
from store.alerts import outbox
from store.db import tables
from store.db.key_filters import within_unit

router = APIRouter(tags=["webhooks"])


@router.get("/v1/deliveries")
def list_deliveries(
    context: ContextDep,
    caller: Admin,
    webhook: str | None = None,
    status: Literal["pending", "delivered", "failed"] | None = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Json:
    """The delivery log, newest first, with every attempt."""
    query = _BRIEF.where(within_unit(tables.webhooks.c.unit, caller.unit))
    query = query.where(_D.status == status) if status else query
    query = pagination.latest_first(query, _D.created_at, _D.id, cursor)
    with context.read() as connection:
        if webhook is not None:
            query = query.where(
                _D.webhook_id == webhooks.get_visible(connection, caller, webhook).id
            )
        rows = connection.execute(query.limit(limit + 1)).all()
        return pagination.build_page(
            rows, limit, lambda r: _views(connection, r), lambda r: (r.created_at, r.id)
        )


@router.get("/v1/deliveries/{id}")
def get_delivery(context: ContextDep, caller: Admin, id: str) -> Json:
    """One message, with the alerts as it tells them."""
    with context.read() as connection:
        [item] = _views(connection, [_visible(connection, caller, id)])
        content = sa.select(_D.alerts, _D.incident).where(_D.id == id)
        return item | connection.execute(content).one()._asdict()


@router.post("/v1/deliveries/{id}/redeliver", status_code=202)
def redeliver(context: ContextDep, caller: Admin, id: str) -> Json:
    """Send a message again now, under the same `webhook-id`, with a fresh day of retries."""
    with context.write() as connection:
        row = _visible(connection, caller, id)
        webhooks.check_enabled(webhooks.get_visible(connection, caller, row.webhook_id))
        outbox.redeliver(connection, id, context.clock())
        return _views(connection, [_visible(connection, caller, id)])[0]
