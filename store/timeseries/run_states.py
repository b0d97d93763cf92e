"""Reading the series that show whether machines are on, for the setting `active_when`.

Such a series may belong to any shard, so it is always read from the database.
"""

from collections.abc import Collection, Mapping

import numpy as np

from models.arrays import Records
from models.detector.active_when import READINGS_BEFORE, RunStateRule
from models.detector.relations.time_grid import Observed
from store.clock import LATEST
from store.services import Services
from store.timeseries import points, series_registry
from store.timeseries.history import History

CACHED_READINGS = 256  # the latest readings of a state series; only a backfill needs older ones


def read_spans(
    services: Services,
    spans: Mapping[RunStateRule, tuple[int, int]],
    history: History | None = None,
) -> dict[RunStateRule, Observed]:
    """For each rule, the readings that show whether its machine was on between two times.

    `history` is the reader, and so the cache, to use. By default it is the workers' one.
    """
    states, history = {}, history or services.run_state_history
    with services.database.read() as connection:
        keys = sorted({rule.series for rule in spans})
        rows = {row.key: row for row in series_registry.by_keys(connection, keys)}
        summaries = history.summaries(connection, list(rows.values()), CACHED_READINGS)
        for rule, (first, last) in spans.items():
            if not (row := rows.get(rule.series)):
                states[rule] = _readings(points.join([]), ())
                continue
            total, found = summaries[row.id]
            start = rule.earliest_start(first)
            if len(found) < total and found["time"].searchsorted(start) < READINGS_BEFORE:
                before = history.read(connection, row, READINGS_BEFORE, end=start - 1, newest=True)
                [within] = history.between(connection, [(row, start, last)])
                after = history.read(connection, row, 1, last + 1)
                found = points.join([before, within, after])
            needed = found[rule.readings_needed(found["time"], first, last)]
            states[rule] = _readings(needed, (row.applied or {}).get("missing", ()))
    return states


def read_latest(
    services: Services, rules: Collection[RunStateRule]
) -> dict[RunStateRule, Observed]:
    """The last few readings of each rule's state series."""
    return read_spans(services, dict.fromkeys(rules, (LATEST, LATEST)))


def without_idle(stored: Records) -> Records:
    """Leave out the points whose machine was off when they arrived."""
    return stored.compress(stored["flags"] & points.IDLE == 0)


def _readings(stored: Records, missing: Collection[float]) -> Observed:
    kept = points.without_missing(stored, list(missing))
    return np.ascontiguousarray(kept["time"]), np.ascontiguousarray(kept["value"])
