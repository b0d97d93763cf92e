"""Making the service match a document, in one transaction."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from app.api.schemas import webhooks as receivers
from app.api.schemas.configuration import SECRET_VARIABLE, Document, Receiver
from app.api.schemas.fields import Json
from app.services import joints, webhooks
from app.services import silences as silence_routes
from app.services.access import Caller
from app.services.configuration.export import StoredConfiguration
from app.services.context import Context
from app.services.settings import validate_overrides
from store.alerts import alerts, silences
from store.db import tables
from store.db.database import Row
from store.errors import Refused
from store.settings import settings_tree
from store.settings.overrides import SettingsOverrides
from store.settings.settings_tree import Scope, SettingsTree
from store.timeseries import series_registry


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except Refused as error:
        error.args = (f"{place}: {error}",)
        raise


def _check_unique(section: str, names: Iterable[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise Refused(f"{section}: {twice[0]!r} is there twice")


def _secret(given: str, kept: str | None) -> str:
    """A variable that was not set leaves the secret as it is."""
    if not (unset := SECRET_VARIABLE.search(given)):
        return given
    if kept is None:
        raise Refused(
            f"set the environment variable {unset[1]}, since this service does not have it"
        )
    return kept


class DocumentApplier:
    """With `prune`, what the document does not list is removed."""

    def __init__(
        self, context: Context, connection: sa.Connection, caller: Caller, prune: bool
    ) -> None:
        self._context, self._connection, self._caller = context, connection, caller
        self._now, self._prune = context.clock(), prune
        self._stored = StoredConfiguration(connection, caller, self._now)
        self.changes: list[Json] = []
        self.new_series: list[str] = []  # series that had yet to send anything

    def apply(self, document: Document) -> None:
        self._settings(document)
        self._silences(document)
        self._joints(document)
        self._receivers(document)

    def _note(self, action: str, kind: str, name: str, detail: str = "", **more: Any) -> None:
        self.changes.append(
            {"action": action, "kind": kind, "name": name, "detail": detail, **more}
        )

    def _settings(self, document: Document) -> None:
        listed: dict[tuple[Scope, str], SettingsOverrides] = {
            ("unit", k): v for k, v in document.units.items()
        }
        listed |= {("series", key): choices for key, choices in document.series.items()}
        wanted = dict.fromkeys(self._stored.settings, SettingsOverrides()) if self._prune else {}
        changed = []
        for (scope, path), choices in (wanted | listed).items():
            self._caller.require_access(path)
            old = SettingsOverrides(**self._stored.settings.get((scope, path), {})).model_dump(
                exclude_none=True
            )
            if (new := choices.model_dump(exclude_none=True)) == old:
                continue
            settings_tree.change(self._connection, scope, path, dict.fromkeys(old) | new)
            names = sorted(name for name in old | new if old.get(name) != new.get(name))
            detail = ", ".join(
                f"{n}: {old.get(n, 'unset')} -> {new.get(n, 'unset')}" for n in names
            )
            self._note("change" if old and new else "add" if new else "remove", scope, path, detail)
            changed.append((scope, path, choices))
        keys = [path for scope, path, _ in changed if scope == "series" and (scope, path) in listed]
        known = {row.key for row in series_registry.by_keys(self._connection, keys)}
        self.new_series = [key for key in keys if key not in known]
        series_registry.register(self._connection, self.new_series, self._now)
        tree = SettingsTree().refresh(self._connection)
        for scope, path, choices in changed:
            with _at(f"{scope} {path!r}"):
                validate_overrides(tree, self._caller, scope, path, choices)
        if changed:
            alerts.refresh_descriptions(self._connection, tree, self._caller.unit)

    def _silences(self, document: Document) -> None:
        def essence(row: Any) -> list[Any]:
            start = max(row["starts_at"], self._now)
            return [start, *(row[name] for name in ("scope", "path", "ends_at", "repeat", "note"))]

        spare, tree = list(self._stored.silences), SettingsTree().refresh(self._connection)
        for number, new in enumerate(document.silences):
            if new.ends_at is not None and new.ends_at <= self._now:
                continue
            with _at(f"silences[{number}]"):
                if new.duration or new.incident:
                    raise Refused("a file's silence is of a unit or a series, with `ends_at`")
                row = silence_routes.new_silence_row(tree, self._caller, new, self._now)
            if same := next((old for old in spare if essence(old._mapping) == essence(row)), None):
                spare.remove(same)
            else:
                self._connection.execute(tables.silences.insert().values(row))
                self._note("add", "silence", row["path"], row["note"] or "")
        for old in spare if self._prune else ():
            silences.end(self._connection, tables.silences.c.id == old.id, self._now)
            self._note("remove", "silence", old.path, old.note or "")

    def _joints(self, document: Document) -> None:
        _check_unique("joints", (joint.key for joint in document.joints))
        spare = {row.key: row for row in self._stored.joints}
        for new in document.joints:
            with _at(f"joint {new.key!r}"):
                if not (old := spare.pop(new.key, None)):
                    joints.create(self._context, self._connection, self._caller, new)
                    self._note("add", "joint", new.key, ", ".join(new.members))
                elif old.members != new.members:
                    raise Refused("its residuals were learned from other members; use a new key")
        for old in spare.values() if self._prune else ():
            self._connection.execute(tables.joints.delete().where(tables.joints.c.id == old.id))
            self._note("remove", "joint", old.key)

    def _receivers(self, document: Document) -> None:
        _check_unique("receivers", (receiver.name for receiver in document.receivers))
        spare = dict(self._stored.receivers)
        for new in document.receivers:
            with _at(f"receiver {new.name!r}"):
                self._receiver(new, spare.pop(new.name, None))
        for name, old in spare.items() if self._prune else ():
            webhooks.delete(self._connection, old, self._now)
            self._note("remove", "receiver", name)

    def _receiver(self, new: Receiver, old: Row | None) -> None:
        where = (self._context, self._connection, self._caller)
        url, kept = _secret(new.url, old and old.url), (old and old.headers) or {}
        # Or a key could have stored secrets sent to a host of its choosing.
        kept = kept if old and url.split("/")[:3] == old.url.split("/")[:3] else {}
        headers = {
            name: _secret(value, kept.get(name)) for name, value in (new.headers or {}).items()
        }
        new = new.model_copy(update={"url": url, "headers": headers or None})
        fixed = webhooks.format_and_per(new) | {
            "unit": self._caller.unit if new.unit is None else new.unit
        }
        if old and all(getattr(old, name) == value for name, value in fixed.items()):
            if url != old.url:
                new.url = webhooks.checked_url(self._context, self._caller, url, old.format)
            wanted = new.model_dump(include={"url", "enabled", "priorities", "headers"})
            if differing := sorted(name for name in wanted if wanted[name] != getattr(old, name)):
                changes = {name: wanted[name] for name in {*differing, "headers"}}
                webhooks.change(*where, old, receivers.WebhookChanges(**changes))
                self._note("change", "receiver", new.name, ", ".join(differing))
            return
        if old:
            webhooks.delete(self._connection, old, self._now)
        made = webhooks.create(*where, new)
        if not new.enabled:
            webhooks.change(*where, made, receivers.WebhookChanges(enabled=False))
        secret = webhooks.signing_secret(made)
        self._note("replace" if old else "add", "receiver", new.name, made.format, secret=secret)
