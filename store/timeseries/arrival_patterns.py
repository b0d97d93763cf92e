"""Loading and saving a shard's arrival patterns, which are one blob in the `pulses` table."""

import logging
from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from models.arrays import Records
from models.detector.arrival_pattern import ARRIVAL_PATTERN, FORMAT
from store.db.database import Connection, select_in, upsert
from store.db.tables import pulses, series

log = logging.getLogger(__name__)

_SERIES_KEYS = sa.select(series.c.id, series.c.key)


def load(connection: Connection, shard: int) -> Records:
    """The patterns in order of series id. A damaged blob gives none, so they are learned again."""
    saved = connection.scalar(sa.select(pulses.c.state).where(pulses.c.shard == shard)) or FORMAT
    if saved[0] > FORMAT[0]:
        raise ValueError(f"arrival patterns in format {saved[0]} need a newer release")
    if saved[:1] != FORMAT or (len(saved) - 1) % ARRIVAL_PATTERN.itemsize:
        log.warning("the saved arrival patterns of shard %d are damaged; starting again", shard)
        saved = FORMAT
    return np.frombuffer(saved[1:], ARRIVAL_PATTERN).copy()


def save(connection: Connection, shard: int, patterns: Records) -> None:
    upsert(connection, pulses, [{"shard": shard, "state": FORMAT + patterns.tobytes()}])


def series_keys(connection: Connection, ids: Sequence[int]) -> dict[int, str]:
    """The keys of the series that patterns name by id. Deleted series are left out."""
    return dict(select_in(connection, _SERIES_KEYS, series.c.id, ids))
