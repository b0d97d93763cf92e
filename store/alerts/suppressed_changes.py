"""Changes that a filter saw and nobody was told of, kept for a while with the reason."""

from collections.abc import Mapping

import sqlalchemy as sa

from models.detector.findings import SuppressedChange
from store.db.database import upsert
from store.db.tables import untold

RETENTION_DAYS = 7
_FACTS = ("kind", "onset", "probability", "before", "after", "turns", "interval")
_WITHDRAW = untold.delete().where(
    untold.c.series_id == sa.bindparam("series"), untold.c.detected_at == sa.bindparam("detected")
)


def save(
    connection: sa.Connection, changes: Mapping[tuple[int, int], SuppressedChange | None], now: int
) -> None:
    """Take verdicts by series id and time of detection. None withdraws one."""
    rows = [
        {"series_id": id_, "detected_at": detected, "reason": verdict.reason, "written_at": now}
        | {name: getattr(verdict.change, name) for name in _FACTS}
        for (id_, detected), verdict in changes.items()
        if verdict
    ]
    upsert(connection, untold, rows)
    if told := [{"series": s, "detected": d} for (s, d), verdict in changes.items() if not verdict]:
        connection.execute(_WITHDRAW, told)
