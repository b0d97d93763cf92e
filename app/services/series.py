from collections import Counter
from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from app.api.schemas.fields import Json
from app.services import observations, unit_tree
from app.services.context import Context
from models.performance_indices import Indices, compute_indices
from store.clock import rfc3339
from store.db import tables
from store.db.database import Row, in_slices
from store.timeseries import points

LEARNING_OBSERVATIONS = (
    50  # observations after which the noise is known well enough for ordinary work
)
SPARKLINE_POINTS = 120
CYCLE_NAMES = (None, "day", "week", "other")


def performance_indices(level: float | None, settings: Json) -> Indices | None:
    if level is None or not settings["capability"] or not settings["potentiality"]:
        return None
    return compute_indices(
        level, settings["capability"], settings["potentiality"], settings["good"] == "down"
    )


def describe_series(
    context: Context, connection: sa.Connection, rows: Sequence[Row], spark: bool = False
) -> list[Json]:
    tree, summaries = (
        context.settings(connection),
        context.history.summaries(connection, rows, SPARKLINE_POINTS if spark else 1),
    )
    counts: dict[str, Counter[str]] = {}
    for some in in_slices([row.id for row in rows]):
        counts |= unit_tree.alert_counts(connection, tables.alerts.c.series_id.in_(some))
    lasts = points.join(summaries[row.id].tail[-1:] for row in rows)
    views = iter(observations.describe_observations(lasts))
    items = []
    for row in rows:
        count, tail = summaries[row.id]
        last = next(views) if len(tail) else {}
        settings = tree.effective("series", row.key, row.sent_as_counter)
        achieved = performance_indices(last.get("level"), settings)
        item = {
            "key": row.key,
            "count": count,
            "last_time": last.get("time"),
            "last_value": last.get("value"),
            **{name: last.get(name) for name in ("level", "slope", "band", "probabilities")},
            "learning": min(count / LEARNING_OBSERVATIONS, 1.0),
            "cycle": CYCLE_NAMES[tail["flags"][-1] & points.CYCLE] if len(tail) else None,
            **unit_tree.alert_condition(counts.get(row.key, Counter())),
            "is_off": bool(len(tail) and tail["flags"][-1] & points.IDLE),
            "indices": achieved and achieved._asdict(),
            "settings": settings,
            "own_settings": tree.own("series", row.key),
            "created_at": rfc3339(row.created_at),
        }
        if spark:
            shown = points.with_counter_rates(
                points.without_missing(tail[-SPARKLINE_POINTS:], settings["missing"])
            )
            item["spark"] = np.array(shown["value"])
        items.append(item)
    return items
