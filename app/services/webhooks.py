"""Making, changing and removing webhooks, for their routes and for a configuration file."""

import base64
import re
import secrets
from typing import Any
from urllib.parse import quote

import httpx
import sqlalchemy as sa

from app.api.schemas.webhooks import NewWebhook, WebhookChanges
from app.services.access import Caller, Forbidden
from app.services.context import Context
from store.alerts import outbox
from store.alerts.incidents import incidents
from store.db.database import Row, new_id
from store.db.tables import webhooks
from store.errors import Conflict, NotFound, Refused
from store.settings import webhooks as settings_webhooks
from workers.notify.channels import address_guard
from workers.notify.delivery.dispatcher import claim_duration


def redacted_url(row: Row) -> str:
    if row.format == "apprise":
        return f"{row.url.partition('://')[0]}://***"
    url = httpx.URL(row.url)
    return str(url.copy_with(username=url.username, password="***")) if url.password else row.url


def checked_url(context: Context, caller: Caller, url: str, format_: str) -> str:
    if format_ == "apprise":
        if caller.unit:
            raise Forbidden(
                "only the root's admin may give an Apprise address, which no guard checks; "
                "a webhook's is like https://example.org/hook"
            )
        from workers.notify.channels.apprise_client import plugin_for  # Apprise is slow to import

        plugin_for(url)
        return url
    address_guard.check_url(url, context.config.webhook_allow)
    if format_ == "alertmanager":
        prefix = httpx.URL(url).path.rstrip("/").removesuffix("/api/v2/alerts")
        return str(httpx.URL(url).copy_with(path=quote(prefix) + "/api/v2/alerts"))
    return url


def format_and_per(new: NewWebhook) -> dict[str, str]:
    """Its `format` and its `per`, where they follow from the address."""
    is_apprise = re.match("(?!https?:)[a-z0-9]+://", new.url, re.IGNORECASE)
    format_ = "apprise" if is_apprise and "format" not in new.model_fields_set else new.format
    if format_ == "apprise" and "per" in new.model_fields_set and new.per != "incident":
        raise Refused("per: people get one message for each incident, so it must be `incident`")
    return {"format": format_, "per": "incident" if format_ == "apprise" else new.per}


def _check_takes_headers(format_: str, headers: dict[str, str] | None) -> None:
    if headers and format_ == "apprise":
        raise Refused("headers: are for webhooks; an Apprise address holds its own options")


def create(context: Context, connection: sa.Connection, caller: Caller, new: NewWebhook) -> Row:
    now, kind = context.clock(), format_and_per(new)
    _check_takes_headers(kind["format"], new.headers)
    values = {
        "id": new_id("wh"),
        "url": checked_url(context, caller, new.url, kind["format"]),
        "unit": caller.unit if new.unit is None else caller.require_access(new.unit),
        "secret": "whsec_" + base64.b64encode(secrets.token_bytes(32)).decode(),
        **new.model_dump(include={"priorities", "name", "headers"}),
    }
    incidents.lock(connection)
    insert = webhooks.insert().values(
        **values, **kind, enabled=True, created_at=now, refresh_at=now
    )
    row = connection.execute(insert.returning(webhooks)).one()
    outbox.schedule_catch_up(connection, row, now)
    return row


def change(
    context: Context, connection: sa.Connection, caller: Caller, row: Row, changes: WebhookChanges
) -> None:
    now, values = context.clock(), dict[str, Any]()
    _check_takes_headers(row.format, changes.headers)
    if changes.url is not None:
        url = checked_url(context, caller, changes.url, row.format)
        values = {"url": url, "failures": None, "error": None, "most_bytes": None}
        if row.headers and httpx.URL(url).netloc != httpx.URL(row.url).netloc:
            values["headers"] = None  # they are secrets, and were meant for the old host
    if changes.enabled is False:
        values |= {"failures": None, "error": None}
    values |= changes.model_dump(include={"priorities", "name", "headers"}, exclude_unset=True)
    incidents.lock(connection)
    settings_webhooks.lock(connection, row.id)
    if values:
        connection.execute(webhooks.update().where(webhooks.c.id == row.id).values(values))
    if changes.enabled is False:
        outbox.disable_webhook(connection, row.id)
        outbox.schedule_catch_up(connection, row, now)  # the next level need not wait for this one
    elif changes.enabled or row.enabled:
        outbox.cancel_backoff(connection, row, now, now + claim_duration(context.config))
        outbox.enable_webhook(connection, row, now)


def delete(connection: sa.Connection, row: Row, now: int) -> None:
    incidents.lock(connection)
    settings_webhooks.lock(connection, row.id)
    outbox.schedule_catch_up(connection, row, now)
    connection.execute(webhooks.delete().where(webhooks.c.id == row.id))


def get_visible(connection: sa.Connection, caller: Caller, id_: str) -> Row:
    row = connection.execute(webhooks.select().where(webhooks.c.id == id_)).first()
    if not row or not caller.can_access(row.unit):
        raise NotFound(f"there is no webhook {id_!r}")
    return row


def check_enabled(row: Row) -> None:
    if not row.enabled:
        raise Conflict('the webhook is disabled; PATCH it with {"enabled": true} first')
