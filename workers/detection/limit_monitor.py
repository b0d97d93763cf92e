"""One shard's limits. Which series are past one is kept in their rows, and not in a checkpoint."""

from dataclasses import asdict

import numpy as np
import sqlalchemy as sa

from models.arrays import Ints, Records
from models.detector import limits
from models.detector.bank import Bank
from models.detector.findings import Findings
from models.detector.limits import Limits, LimitViolation
from store.db import tables
from store.db.database import Row, update_by_id
from workers.detection.arrival_order import Arrivals


class LimitMonitor:
    def __init__(self, bank: Bank) -> None:
        self._bank = bank
        self._limits: dict[int, Limits] = {}
        self._beyond: dict[int, LimitViolation] = {}
        self._unsaved: set[int] = set()
        self._calm = np.zeros((0, 2))  # by slot: readings between these need no closer look

    def load(self, slot: int, row: Row) -> None:
        if row.beyond:
            self._beyond[slot] = LimitViolation(**row.beyond)

    def configure(self, slot: int, chosen: Limits) -> None:
        if slot >= len(self._calm):
            more = np.tile([-np.inf, np.inf], (slot + 16, 1))
            self._calm = np.concatenate([self._calm, more])
        self._limits.pop(slot, None)
        self._calm[slot] = -np.inf, np.inf
        if chosen.are_set:
            self._limits[slot], settings = chosen, self._bank.settings[slot]
            is_derived = settings.counter or settings.wraps
            self._calm[slot] = (np.inf, -np.inf) if is_derived else chosen.allowed_range

    def forget(self, slot: int) -> None:
        if self._beyond.pop(slot, None):
            self._unsaved.add(slot)

    def check(self, rows: Arrivals, views: Records) -> Findings:
        """Take observations that the filters have just seen, in order of slot."""
        findings = Findings()
        if not (self._limits or self._beyond):
            return findings
        low, high = self._calm[rows.slots].T
        stray = rows.slots[(rows.values < low) | (rows.values > high)]
        for slot in sorted(self._beyond.keys() | set(stray.tolist())):
            at = slice(*np.searchsorted(rows.slots, [slot, slot + 1]))
            if at.start == at.stop:
                continue
            values = limits.limited_values(rows.values[at], views[at], self._bank.settings[slot])
            readings = (rows.times[at], values, views["band"][at])
            chosen, was = self._limits.get(slot, Limits()), self._beyond.pop(slot, None)
            before, interval = was and asdict(was), float(self._bank.heads["cadence"][slot])
            if beyond := limits.check_series(slot, chosen, was, *readings, interval, findings):
                self._beyond[slot] = beyond
            if (beyond and asdict(beyond)) != before:
                self._unsaved.add(slot)
        return findings

    def save(self, connection: sa.Connection, ids: Ints) -> None:
        states = {slot: self._beyond.get(slot) for slot in self._unsaved}
        rows = {
            ids.item(slot): {"beyond": state and asdict(state)} for slot, state in states.items()
        }
        update_by_id(connection, tables.series, rows)
        self._unsaved.clear()
