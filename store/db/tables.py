"""The SQL schema. A change here needs a migration; `alembic check` runs in the tests.

Instants are microseconds since 1970. docs/storage.md describes the blobs.
"""

from typing import Any

import sqlalchemy as sa

metadata = sa.MetaData(naming_convention={"ix": "ix_%(table_name)s_%(column_0_N_name)s"})

Id = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
# Paths sort by code point, so that a unit is one index range.
Path = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
Big, Int, Text, Real, Flag, Blob, Json = (
    sa.BigInteger, sa.Integer, sa.Text, sa.Double, sa.Boolean, sa.LargeBinary, sa.JSON
)  # fmt: skip


def _required(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def _optional(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names.split()]


def _parent_key(name: str, table: str, kind: Any, **options: Any) -> sa.Column[Any]:
    link = sa.ForeignKey(f"{table}.id", ondelete="CASCADE")
    return sa.Column(name, kind, link, **{"nullable": False, **options})


def _table_with_serial_id(name: str, *parts: Any) -> sa.Table:
    """A table whose ids are never used twice."""
    key = sa.Column("id", Id, primary_key=True)
    return sa.Table(name, metadata, key, *parts, sqlite_autoincrement=True)


def _table_with_text_id(name: str, *parts: Any) -> sa.Table:
    return sa.Table(name, metadata, sa.Column("id", Text, primary_key=True), *parts)


shards = sa.Table(
    "shards",
    metadata,
    sa.Column("id", Int, primary_key=True, autoincrement=False),
    *_optional(Text, "owner"),
    *_required(Text, "position"),
    *_required(Big, "epoch processed stored late repeated conflicting"),
)
workers = _table_with_text_id("workers", *_required(Big, "started_at seen_at"))
# Small facts that every process shares, such as the revision of the settings.
facts = _table_with_text_id("facts", *_required(Text, "value"))

series = _table_with_serial_id(
    "series",
    sa.Column("key", Path, nullable=False, unique=True),
    *_required(Int, "shard"),
    *_required(Big, "created_at compacted"),
    *_required(Flag, "sent_as_counter"),
    *_optional(Big, "last_time"),  # of the compacted observations
    sa.Column("applied", Json(none_as_null=True)),  # the settings its filter is running under
    sa.Column("active_when", Json(none_as_null=True)),  # under which its filter has learned
    sa.Column("beyond", Json(none_as_null=True)),  # while it is past a limit
    *_optional(Big, "heard_at"),  # when observations of it were last compacted
    *_optional(Flag, "is_retired"),  # it has stopped, and does not count towards the limit
)
# What was queued for a series before it was deleted must not bring it back.
tombstones = sa.Table(
    "tombstones",
    metadata,
    sa.Column("key", Path, primary_key=True),
    *_required(Int, "shard"),
    *_required(Big, "at"),
    *_required(Text, "position"),  # the last entry of its shard's stream then
)
# Stretches of late observations that are yet to be examined.
late_spans = _table_with_serial_id(
    "late_spans",
    _parent_key("series_id", "series", Id, index=True),
    *_required(Int, "shard size"),
    *_required(Big, "first_time last_time written_at"),
)
# Queue entries whose observations wait for the state of their machine.
held = _table_with_serial_id("held", *_required(Int, "shard size"), *_required(Blob, "entry"))
journal = _table_with_serial_id(
    "journal",
    *_required(Int, "shard size"),
    *_required(Flag, "folded"),
    *_required(Big, "written_at"),
    *_required(Blob, "points"),
    sa.Index(None, "shard"),
)
chunks = _table_with_serial_id(
    "chunks",
    _parent_key("series_id", "series", Id),
    *_required(Big, "first_time last_time written_at"),
    *_required(Int, "size"),
    *_required(Blob, "points"),
    sa.Index(None, "series_id", "last_time", "first_time", "size"),
)
checkpoints = sa.Table(
    "checkpoints",
    metadata,
    _parent_key("series_id", "series", Id, primary_key=True, autoincrement=False),
    *_required(Big, "last_time"),
    *_required(Blob, "state"),
)
pulses = sa.Table(
    "pulses",
    metadata,
    sa.Column("shard", Int, primary_key=True, autoincrement=False),
    *_required(Blob, "state"),
)
set_aside = _table_with_serial_id(
    "set_aside",
    *_required(Int, "shard size"),
    *_required(Big, "at"),
    *_required(Text, "error"),
    *_required(Blob, "entry"),
)
settings = sa.Table(
    "settings",
    metadata,
    sa.Column("scope", Text, primary_key=True),
    sa.Column("path", Path, primary_key=True),
    *_required(Json, "chosen"),
)
joints = _table_with_text_id(
    "joints",
    sa.Column("key", Path, nullable=False, unique=True),
    *_required(Json, "members"),
    *_required(Big, "quiet_until"),  # history from before it was declared pages nobody
    *_required(Big, "created_at"),
    *_optional(Big, "last_time"),
    sa.Column("state", Json(none_as_null=True)),
)
# One row for each group of a unit's series that are fitted together.
relations = sa.Table(
    "relations",
    metadata,
    sa.Column("unit", Path, primary_key=True),
    sa.Column("place", Int, primary_key=True, autoincrement=False),
    *_required(Text, "members"),  # a digest
    *_optional(Big, "last_time"),
    *_optional(Blob, "state"),
)

alerts = _table_with_text_id(
    "alerts",
    _parent_key("series_id", "series", Id),
    *_required(Path, "series"),
    *_required(Text, "kind status tone"),
    *_required(Big, "onset detected_at raised_at"),
    *_optional(Real, "probability before after"),
    *_required(Real, "interval"),
    *_required(Flag, "notify silenced"),
    *_optional(Path, "reached"),  # the unit that it has climbed to
    *_required(Int, "escalations"),
    *_optional(Big, "due_at acknowledged_at resolved_at"),
    *_optional(Text, "acknowledged_by resolved_by resolution incident unusual"),
    *_optional(Real, "turns"),  # what wrapping an angle took from `after - before`
    sa.Column("related", Json(none_as_null=True)),
    *_optional(Text, "priority"),
    *_optional(Real, "size yardstick limit"),
    *_optional(Big, "reaches_at"),  # that limit
    sa.Column("about", Json(none_as_null=True)),  # what its series' settings say to people
    sa.Column("was", Json(none_as_null=True)),  # each priority and tone that it had before
    *_optional(Big, "recheck_at"),  # when to see that all who should have been told were
    *_optional(Big, "remind_at"),
    *_optional(Int, "reminders"),
    *_optional(Big, "marked_at"),  # as not a fault
    *_optional(Text, "marked_by excused_by"),  # the second: the marked alert that it is like
    *_optional(Flag, "is_over"),  # the series has left it behind, whatever people did
    sa.Index(None, "recheck_at"),
    sa.Index(None, "remind_at"),
    sa.Index(None, "excused_by"),
    sa.Index(None, "marked_at"),
    sa.Index(None, "incident"),
    sa.Index(None, "series_id", "detected_at"),
    sa.Index(None, "status", "raised_at"),
    sa.Index(None, "detected_at", "id"),
    sa.Index(None, "series"),
    sa.Index(None, "due_at"),
)
incidents = _table_with_text_id(
    "incidents",
    *_required(Path, "unit"),
    *_required(Big, "first_detected gathers_until"),  # in the series' own time
    *_optional(Text, "merged_into"),
    *_optional(Flag, "is_closed"),  # by a person, so nothing joins it
    sa.Column("taken", Json(none_as_null=True)),  # by whom; what joins it is then theirs too
    sa.Column("known", Json(none_as_null=True)),  # the grounds that people have been given
    *_optional(Int, "pages reviewed"),  # the second: how many alerts it had then
    *_optional(Flag, "is_calling"),
    *_optional(Path, "reached"),
    *_optional(Int, "escalations reminders"),
    *_optional(Big, "escalates_at remind_at"),
    *_optional(Text, "reason"),  # for its latest page
    sa.Index(None, "unit", "gathers_until"),
    sa.Index(None, "first_detected", "id"),
)
incident_timeline = _table_with_serial_id(
    "incident_timeline",
    _parent_key("incident_id", "incidents", Text, index=True),
    *_required(Big, "at"),
    *_required(Text, "event"),
    *_optional(Text, "by note key_id key_name"),
)
# An incident is looked at once a group's wait after this time. Writers only add, so never clash.
reviews = _table_with_serial_id(
    "reviews",
    *_required(Text, "incident"),
    *_required(Big, "at"),
    sa.Index(None, "at"),
    sa.Index(None, "incident"),
)
untold = sa.Table(
    "untold",
    metadata,
    _parent_key("series_id", "series", Id),
    *_required(Big, "detected_at onset written_at"),
    *_required(Text, "kind reason"),
    *_required(Real, "probability before after turns interval"),
    sa.PrimaryKeyConstraint("series_id", "detected_at"),
    sa.Index(None, "written_at"),
)
timeline = _table_with_serial_id(
    "timeline",
    _parent_key("alert_id", "alerts", Text, index=True),
    *_required(Big, "at"),
    *_required(Text, "event"),
    *_optional(Text, "by note key_id key_name"),
)
silences = _table_with_text_id(
    "silences",
    *_required(Text, "scope"),
    *_required(Path, "path"),
    *_required(Big, "starts_at"),
    *_optional(Big, "ends_at"),
    sa.Column("repeat", Json(none_as_null=True)),
    *_optional(Text, "by note incident"),
)

webhooks = _table_with_text_id(
    "webhooks",
    *_required(Text, "url format secret"),
    *_required(Path, "unit"),
    *_required(Flag, "enabled"),
    *_required(Big, "created_at refresh_at"),
    sa.Column("per", Text, nullable=False, server_default="alert"),
    sa.Column("priorities", Json(none_as_null=True)),
    *_optional(Int, "failures most_bytes"),  # in a row; and what its receiver has shown it can take
    *_optional(Text, "error name"),
    sa.Column("headers", Json(none_as_null=True)),
)
deliveries = _table_with_text_id(
    "deliveries",
    _parent_key("webhook_id", "webhooks", Text),
    *_required(Text, "type status"),
    *_required(Path, "unit"),
    *_required(Int, "size tries"),
    *_required(Big, "created_at"),
    *_optional(Big, "due_at"),
    *_required(Json, "alerts"),
    sa.Column("incident", Json(none_as_null=True)),
    sa.Index(None, "webhook_id", "created_at"),
    sa.Index(None, "due_at"),
)
attempts = _table_with_serial_id(
    "attempts",
    _parent_key("delivery_id", "deliveries", Text, index=True),
    *_required(Big, "at"),
    *_required(Real, "seconds"),
    *_optional(Int, "status"),
    *_optional(Text, "error"),
)
# The outbox: one row for each thing that a webhook is to hear of an alert.
notices = _table_with_serial_id(
    "notices",
    _parent_key("webhook_id", "webhooks", Text),
    _parent_key("alert_id", "alerts", Text, index=True),
    *_required(Text, "type"),
    *_required(Path, "unit"),
    *_required(Big, "created_at"),
    sa.Column("delivery_id", Text, index=True),
    sa.Column("is_lost", Flag, nullable=False, server_default=sa.false()),  # its delivery failed
)
# What a webhook was last sent of an incident, and what it had before, should that never arrive.
told = sa.Table(
    "told",
    metadata,
    _parent_key("webhook_id", "webhooks", Text),
    _parent_key("incident_id", "incidents", Text, index=True),
    *_required(Text, "delivery_id status"),
    *_required(Json, "sent"),
    sa.Column("before", Json(none_as_null=True)),
    *_required(Big, "retry_at"),
    sa.PrimaryKeyConstraint("webhook_id", "incident_id"),
)

keys = _table_with_text_id(
    "keys",
    sa.Column("digest", Text, nullable=False, unique=True),
    *_required(Text, "name scope"),
    *_required(Path, "unit"),
    *_required(Big, "created_at"),
    *_optional(Big, "revoked_at"),
)
jobs = _table_with_text_id(
    "jobs",
    *_required(Text, "status"),
    *_required(Path, "unit"),
    *_required(Json, "request"),
    *_required(Real, "progress"),
    *_required(Big, "created_at"),
    *_required(Int, "tries"),
    *_optional(Big, "due_at finished_at"),
    sa.Column("result", Json(none_as_null=True)),
    *_optional(Text, "error"),
)
