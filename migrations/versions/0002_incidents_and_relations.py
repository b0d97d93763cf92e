"""Add incidents, relation groups, suppressed changes (`untold`) and more alert details."""

import hashlib
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

PATH = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
BATCH_SIZE = 5000


def _required(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def upgrade() -> None:
    op.add_column("alerts", sa.Column("incident", sa.Text()))
    op.add_column("alerts", sa.Column("unusual", sa.Text()))
    op.add_column("alerts", sa.Column("turns", sa.Double()))
    op.add_column("alerts", sa.Column("related", sa.JSON(none_as_null=True)))
    incidents = op.create_table(
        "incidents",
        sa.Column("id", sa.Text(), primary_key=True),
        *_required(PATH, "unit"),
        *_required(sa.BigInteger, "first_detected gathers_until"),
    )
    op.create_table(
        "untold",
        sa.Column("series_id", ID, sa.ForeignKey("series.id", ondelete="CASCADE"), nullable=False),
        *_required(sa.BigInteger, "detected_at onset written_at"),
        *_required(sa.Text, "kind reason"),
        *_required(sa.Double, "probability before after turns interval"),
        sa.PrimaryKeyConstraint("series_id", "detected_at"),
    )
    relations = op.create_table(
        "relations",
        sa.Column("unit", PATH, primary_key=True),
        sa.Column("place", sa.Integer(), primary_key=True, autoincrement=False),
        sa.Column("members", sa.Text(), nullable=False),
        sa.Column("last_time", sa.BigInteger()),
        sa.Column("state", sa.LargeBinary()),
    )
    _assign_incidents(incidents)
    op.create_index("ix_alerts_incident", "alerts", ["incident"])
    op.create_index("ix_incidents_unit_gathers_until", "incidents", ["unit", "gathers_until"])
    op.create_index("ix_untold_written_at", "untold", ["written_at"])

    # A row with no `last_time` means that the unit's stored history counts as already monitored.
    keys = op.get_bind().scalars(sa.text("SELECT key FROM series"))
    units = sorted({key.rpartition("/")[0] for key in keys})
    op.bulk_insert(relations, [{"unit": unit, "place": 0, "members": ""} for unit in units])


def _assign_incidents(incidents: sa.Table) -> None:
    """Give each stored alert an incident, by the grouping rule of release 0.2."""
    connection, latest = op.get_bind(), dict[str, dict[str, Any]]()
    names = ("id", "series", "detected_at", "interval", "incident")
    alerts = sa.table("alerts", *map(sa.column, names))
    order = (alerts.c.detected_at, alerts.c.id)
    first = query = alerts.select().order_by(*order).limit(BATCH_SIZE)
    while rows := connection.execute(query).all():
        finished, assignments = [], []
        for id_, series, detected, interval, _ in rows:
            unit = series.rpartition("/")[0]
            if unit not in latest or detected > latest[unit]["gathers_until"]:
                finished += [latest[unit]] if unit in latest else []
                name = "in_" + hashlib.sha256(f"{unit}\n{detected}".encode()).hexdigest()[:20]
                span = {"first_detected": detected, "gathers_until": detected}
                latest[unit] = {"id": name, "unit": unit, **span}
            until = detected + round(min(max(130 * interval, 300), 30 * 86400) * 1e6)
            latest[unit]["gathers_until"] = max(latest[unit]["gathers_until"], until)
            assignments.append({"alert": id_, "incident": latest[unit]["id"]})
        connection.execute(alerts.update().where(alerts.c.id == sa.bindparam("alert")), assignments)
        op.bulk_insert(incidents, finished)
        last = (sa.literal(rows[-1].detected_at, sa.BigInteger), sa.literal(rows[-1].id))
        query = first.where(sa.tuple_(*order) > sa.tuple_(*last))
    op.bulk_insert(incidents, list(latest.values()))
