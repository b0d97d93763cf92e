"""Add digests, receivers' hours, and what paging needs. Each subject has its own function."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

JSON = sa.JSON(none_as_null=True)
PATH = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    _add_digests_and_hours()
    _add_paging()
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


def _add_paging() -> None:
    """Stored alerts stay in their incidents, and what has paged does not page again."""
    op.add_column("alerts", sa.Column("unit", PATH))
    for name in ("first_onset", "medium_at", "high_at", "news_at", "ended_at", "paged_at"):
        op.add_column("alerts", sa.Column(name, sa.BigInteger))
    op.add_column("alerts", sa.Column("page_reason", sa.Text))
    op.add_column("alerts", sa.Column("is_page_due", sa.Boolean))
    op.add_column("incidents", sa.Column("last_urgent_page", sa.Integer))
    is_change = "incident IS NOT NULL AND coalesce(resolution, '') <> 'recovery'"
    op.execute(
        f"""UPDATE alerts SET
            unit = CASE WHEN {is_change}
                THEN (SELECT unit FROM incidents WHERE incidents.id = alerts.incident) END,
            news_at = detected_at,
            medium_at = CASE WHEN priority <> 'low' THEN detected_at END,
            high_at = CASE WHEN priority = 'high' THEN detected_at END"""
    )
    first_urgent = f"""(SELECT id FROM alerts
        WHERE incident = incidents.id AND notify AND medium_at IS NOT NULL AND {is_change}
        ORDER BY detected_at, series LIMIT 1)"""
    op.execute(
        f"""UPDATE incidents SET last_urgent_page = pages
        WHERE pages > 0 AND {first_urgent} IS NOT NULL"""
    )
    op.execute(
        f"""UPDATE alerts SET paged_at = detected_at, page_reason = 'urgent', is_page_due = false
        WHERE id IN (SELECT {first_urgent} FROM incidents WHERE last_urgent_page IS NOT NULL)"""
    )
    op.drop_index("ix_alerts_incident", "alerts")
    op.create_index("ix_alerts_unit_news_at", "alerts", ["unit", "news_at"])
    op.create_index("ix_alerts_incident_page", "alerts", ["incident", "is_page_due", "news_at"])
    op.create_index(
        "ix_alerts_incident_grade",
        "alerts",
        ["incident", "status", "priority", "onset", "series_id"],
    )
