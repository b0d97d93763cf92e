"""API keys. Only a digest is stored; a key is 256 random bits, so a fast hash is enough."""

import hashlib
import secrets
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import sqlalchemy as sa

from store.db.database import Row, insert, new_id
from store.db.tables import keys
from store.errors import NotFound

Scope: TypeAlias = Literal["ingest", "read", "operate", "admin"]
GRANTED_SCOPES: dict[str, frozenset[str]] = {
    "ingest": frozenset({"ingest"}),
    "read": frozenset({"read"}),
    "operate": frozenset({"read", "operate"}),
    "admin": frozenset({"ingest", "read", "operate", "admin"}),
}


class KeyIdentity(NamedTuple):
    """The key that acted. Unlike a typed name, it is proven."""

    id: str
    name: str


def identity_columns(key: KeyIdentity | None) -> dict[str, str | None]:
    """A timeline's columns for it."""
    return {"key_id": key.id if key else None, "key_name": key.name if key else None}


def digest(key: str) -> str:
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()


def create(
    connection: sa.Connection, name: str, scope: str, unit: str, now: int
) -> tuple[str, str]:
    """Return the new key's id, and the key itself."""
    id_, key = new_id("key"), "alg_" + secrets.token_urlsafe(32)
    row = {"id": id_, "digest": digest(key), "name": name, "scope": scope, "unit": unit}
    insert(connection, keys, [row | {"created_at": now}])
    return id_, key


def all_keys(connection: sa.Connection) -> Sequence[Row]:
    """Revoked keys too: they stay, so that revoking the last key does not open the service."""
    return connection.execute(keys.select().order_by(keys.c.created_at)).all()


def revoke(connection: sa.Connection, id_: str, now: int) -> None:
    update = keys.update().where(keys.c.id == id_)
    if not connection.execute(
        update.values(revoked_at=sa.func.coalesce(keys.c.revoked_at, now))
    ).rowcount:
        raise NotFound(f"there is no key {id_!r}; `algedonic keys list` shows their ids")
