import sqlalchemy as sa

from store.db.database import Row
from store.db.tables import webhooks

_ENABLED = webhooks.select().where(webhooks.c.enabled, webhooks.c.per == sa.bindparam("per"))


def enabled_by_unit(connection: sa.Connection, per: str) -> dict[str, list[Row]]:
    """The enabled webhooks that hear of each alert, or of each incident, by unit."""
    found: dict[str, list[Row]] = {}
    for row in connection.execute(_ENABLED, {"per": per}):
        found.setdefault(row.unit, []).append(row)
    return found


def lock(connection: sa.Connection, webhook_id: str) -> Row | None:
    """The webhook as it is now and stays until the commit. Take it before its deliveries."""
    own = webhooks.select().where(webhooks.c.id == webhook_id)
    return connection.execute(own.with_for_update(key_share=True)).first()
