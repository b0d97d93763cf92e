"""Reads the observations that relations use."""

from collections.abc import Sequence

import numpy as np

from models.arrays import Records
from models.detector.relations import time_grid
from models.detector.relations.time_grid import Observed, TimeGrid
from models.detector.settings import FilterSettings
from store.clock import EARLIEST
from store.db.database import Connection, Row
from store.timeseries import points, relation_groups
from store.timeseries.history import History

GUEST_READ_SIZE = 2**18  # observations of a guest that are in memory at one time


def usable(observations: Records, settings: FilterSettings) -> Observed:
    """The times and values, without late, idle and missing observations."""
    kept = points.without_missing(points.evaluated(observations), settings.missing)
    return kept["time"], kept["value"]


def newest_times(connection: Connection, history: History, rows: Sequence[Row]) -> list[int]:
    """The time of each series' newest observation, in ascending order."""
    tails = (summary.tail for summary in history.summaries(connection, rows, keep=1).values())
    return sorted(int(tail["time"][-1]) if len(tail) else EARLIEST for tail in tails)


def seen_until(
    connection: Connection, history: History, unit: str, band: int, rows: Sequence[Row]
) -> int | None:
    """The time up to which earlier models have monitored a tier. None if there were none."""
    times = relation_groups.last_times(connection, unit, band)
    if None in times:  # all of it, up to the end of the second newest series
        return newest_times(connection, history, rows)[-2:][0]
    return max((time for time in times if time is not None), default=None)


def past(
    connection: Connection,
    history: History,
    rows: Sequence[Row],
    settings: Sequence[FilterSettings],
    grid: TimeGrid,
    span: tuple[int, int],
) -> list[Observed]:
    """A group's observations in this span. Of a guest's many, only those that a row can use."""
    start, end = max(span[0], EARLIEST), span[1]
    own = np.flatnonzero(~grid.is_guest).tolist()
    stored = history.between(connection, [(rows[member], start, end) for member in own])
    found = {member: usable(next(stored), settings[member]) for member in own}
    own_times = np.unique(np.concatenate([times for times, _ in found.values()]))
    for guest in np.flatnonzero(grid.is_guest).tolist():
        pieces, first = [], start
        while True:
            piece = history.read(connection, rows[guest], GUEST_READ_SIZE, first, end)
            pieces.append(time_grid.thin(usable(piece, settings[guest]), own_times))
            if len(piece) < GUEST_READ_SIZE:
                break
            first = int(piece["time"][-1]) + 1
        times, values = map(np.concatenate, zip(*pieces, strict=True))
        found[guest] = times, values
    return [found[member] for member in range(len(rows))]
