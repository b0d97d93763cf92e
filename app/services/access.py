"""Who is calling, and what they may touch."""

import base64
import binascii
import time
from dataclasses import dataclass

import sqlalchemy as sa
from starlette.concurrency import run_in_threadpool

from store.db.database import Database, Row
from store.errors import Refused
from store.paths import is_within
from store.settings import api_keys

KEY_CACHE_SECONDS = 1.0  # seconds for which a process goes by the keys that it has read


class Forbidden(Refused):
    status = 403


@dataclass(frozen=True)
class Caller:
    name: str | None
    scope: str
    unit: str
    key_id: str | None = None

    @property
    def key_identity(self) -> api_keys.KeyIdentity | None:
        return api_keys.KeyIdentity(self.key_id, self.name or "") if self.key_id else None

    def can_access(self, path: str) -> bool:
        return is_within(path, self.unit)

    def require_access(self, path: str) -> str:
        if not self.can_access(path):
            raise Forbidden(f"this key is for the unit {self.unit!r}, and {path!r} is outside it")
        return path

    def restrict_unit(self, unit: str) -> str:
        """The part of `unit` that a list may show."""
        return self.unit if is_within(self.unit, unit) else self.require_access(unit)


ANONYMOUS = Caller(None, "admin", "")


def parse_authorization(header: str) -> str:
    """From `Bearer KEY`, InfluxDB's `Token KEY`, or Basic with the key as password."""
    scheme, _, value = header.strip().partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).partition(b":")[2].decode()
        except (binascii.Error, ValueError):
            return ""
    return value.strip()


class ApiKeyCache:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._by_digest: dict[str, Row] | None = None
        self._loaded_at = -KEY_CACHE_SECONDS

    def _reload(self) -> None:
        try:
            with self._database.read() as connection:
                self._by_digest = {row.digest: row for row in api_keys.all_keys(connection)}
        except sa.exc.SQLAlchemyError:
            if self._by_digest is None:
                raise  # otherwise ingest goes on through an outage, by the keys last seen

    async def identify(self, header: str) -> Caller | None:
        """ANYONE while no key has ever been made; None without a good one."""
        digest = api_keys.digest(parse_authorization(header)) if header else None
        known, age = self._by_digest, time.monotonic() - self._loaded_at
        may_be_new = digest and age > KEY_CACHE_SECONDS / 10 and digest not in (known or ())
        if known is None or age > KEY_CACHE_SECONDS or may_be_new:
            self._loaded_at = time.monotonic()
            await run_in_threadpool(self._reload)
        if not self._by_digest:
            return ANONYMOUS
        row = self._by_digest.get(digest or "")
        is_good = row and row.revoked_at is None
        return Caller(row.name, row.scope, row.unit, row.id) if row and is_good else None
