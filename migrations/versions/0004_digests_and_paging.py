"""Add digests, receivers' hours, and what paging needs. Each subject has its own function."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

JSON = sa.JSON(none_as_null=True)


def upgrade() -> None:
    _add_digests_and_hours()
    _add_measurements()


def _add_measurements() -> None:
    op.add_column("alerts", sa.Column("measured", JSON))


def _add_digests_and_hours() -> None:
    op.add_column("webhooks", sa.Column("at", JSON))
    op.add_column("webhooks", sa.Column("timezone", sa.Text))
    op.add_column("webhooks", sa.Column("hours", JSON))
    for name in ("due_at", "handled_at", "covered_until", "covered_event"):
        op.add_column("webhooks", sa.Column(name, sa.BigInteger))
    op.add_column("deliveries", sa.Column("digest", JSON))
