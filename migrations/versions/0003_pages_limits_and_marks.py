"""Add paging, limits, not-a-fault marks, receivers' state, late spans and tombstones."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

PATH = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
JSON = sa.JSON(none_as_null=True)

NEW_COLUMNS: list[tuple[str, Any, str]] = [
    ("series", JSON, "active_when beyond"),
    ("series", sa.BigInteger, "heard_at"),
    ("series", sa.Boolean, "is_retired"),
    ("alerts", sa.Text, "priority marked_by excused_by"),
    ("alerts", sa.Double, "size yardstick limit"),
    ("alerts", sa.BigInteger, "reaches_at recheck_at remind_at marked_at"),
    ("alerts", sa.Integer, "reminders"),
    ("alerts", JSON, "about was"),
    ("alerts", sa.Boolean, "is_over"),
    ("incidents", sa.Text, "merged_into reason"),
    ("incidents", sa.Boolean, "is_closed is_calling"),
    ("incidents", JSON, "taken known"),
    ("incidents", sa.Integer, "pages reviewed escalations reminders"),
    ("incidents", PATH, "reached"),
    ("incidents", sa.BigInteger, "escalates_at remind_at"),
    ("timeline", sa.Text, "key_id key_name"),
    ("silences", sa.Text, "incident"),
    ("webhooks", JSON, "priorities headers"),
    ("webhooks", sa.Integer, "failures most_bytes"),
    ("webhooks", sa.Text, "error name"),
    ("deliveries", JSON, "incident"),
]
NEW_INDEXES = [
    ("alerts", "recheck_at"),
    ("alerts", "remind_at"),
    ("alerts", "excused_by"),
    ("alerts", "marked_at"),
    ("incidents", "first_detected id"),
    ("incident_timeline", "incident_id"),
    ("late_spans", "series_id"),
    ("reviews", "at"),
    ("reviews", "incident"),
    ("told", "incident_id"),
]


DATA_UPDATES = (
    "UPDATE alerts SET priority = CASE tone WHEN 'pleasure' THEN 'low' ELSE 'medium' END",
    "UPDATE series SET heard_at = (SELECT max(written_at) FROM chunks WHERE series_id = series.id)",
    # Notify open alerts that were never delivered. Drop the follow-up notices of an alert whose
    # first notice never reached that webhook.
    """UPDATE notices SET is_lost = TRUE
    WHERE delivery_id IN (SELECT id FROM deliveries WHERE status = 'failed')""",
    """DELETE FROM notices WHERE delivery_id IS NULL AND type <> 'alert.raised' AND NOT EXISTS (
        SELECT 1 FROM notices AS first WHERE first.alert_id = notices.alert_id
        AND first.webhook_id = notices.webhook_id AND first.type = 'alert.raised'
        AND NOT first.is_lost)""",
    "UPDATE alerts SET recheck_at = raised_at WHERE status = 'open' AND notify",
)


def _columns(kind: Any, names: str, nullable: bool = False) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=nullable) for name in names.split()]


def _parent_key(name: str, table: str, kind: Any = sa.Text) -> sa.Column[Any]:
    link = sa.ForeignKey(f"{table}.id", ondelete="CASCADE")
    return sa.Column(name, kind, link, nullable=False)


def _create_table_with_serial_id(name: str, *parts: Any) -> None:
    op.create_table(name, sa.Column("id", ID, primary_key=True), *parts, sqlite_autoincrement=True)


def upgrade() -> None:
    for table, kind, names in NEW_COLUMNS:
        for column in _columns(kind, names, nullable=True):
            op.add_column(table, column)
    op.add_column("webhooks", sa.Column("per", sa.Text(), nullable=False, server_default="alert"))
    op.add_column(
        "notices", sa.Column("is_lost", sa.Boolean(), nullable=False, server_default=sa.false())
    )
    op.create_table(
        "tombstones",
        sa.Column("key", PATH, primary_key=True),
        *_columns(sa.Integer, "shard"),
        *_columns(sa.BigInteger, "at"),
        *_columns(sa.Text, "position"),
    )
    _create_table_with_serial_id(
        "late_spans",
        _parent_key("series_id", "series", ID),
        *_columns(sa.Integer, "shard size"),
        *_columns(sa.BigInteger, "first_time last_time written_at"),
    )
    _create_table_with_serial_id(
        "held", *_columns(sa.Integer, "shard size"), *_columns(sa.LargeBinary, "entry")
    )
    _create_table_with_serial_id(
        "reviews", *_columns(sa.Text, "incident"), *_columns(sa.BigInteger, "at")
    )
    _create_table_with_serial_id(
        "incident_timeline",
        _parent_key("incident_id", "incidents"),
        *_columns(sa.BigInteger, "at"),
        *_columns(sa.Text, "event"),
        *_columns(sa.Text, "by note key_id key_name", nullable=True),
    )
    op.create_table(
        "told",
        _parent_key("webhook_id", "webhooks"),
        _parent_key("incident_id", "incidents"),
        *_columns(sa.Text, "delivery_id status"),
        *_columns(sa.JSON, "sent"),
        *_columns(JSON, "before", nullable=True),
        *_columns(sa.BigInteger, "retry_at"),
        sa.PrimaryKeyConstraint("webhook_id", "incident_id"),
    )
    for table, names in NEW_INDEXES:
        op.create_index(f"ix_{table}_{names.replace(' ', '_')}", table, names.split())
    for statement in DATA_UPDATES:
        op.execute(statement)
