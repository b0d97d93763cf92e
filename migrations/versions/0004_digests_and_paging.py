"""Add digests, receivers' hours, and what paging needs. Each subject has its own function."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

JSON = sa.JSON(none_as_null=True)


def upgrade() -> None:
    _add_digests_and_hours()


def _add_digests_and_hours() -> None:
    op.add_column("webhooks", sa.Column("at", JSON))
    op.add_column("webhooks", sa.Column("timezone", sa.Text))
    op.add_column("webhooks", sa.Column("hours", JSON))
    op.add_column("webhooks", sa.Column("due_at", sa.BigInteger))
    op.add_column("webhooks", sa.Column("covered_until", sa.BigInteger))
    op.add_column("deliveries", sa.Column("digest", JSON))
    op.create_index("ix_alerts_resolved_at", "alerts", ["resolved_at"])
