"""Bringing filters back into memory, and squaring them with the stored alerts.

A filter is its checkpoint plus the observations stored since. One that cannot use its checkpoint
learns again from its latest observations, a series at a time.
"""

import logging
from collections import defaultdict
from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import sqlalchemy as sa

from models.arrays import Records
from models.detector import constants as K
from models.detector.active_when import RunStateRule
from models.detector.bank import Bank
from models.detector.checkpoints import UnusableCheckpoint
from models.detector.findings import Change, Findings
from models.detector.replay.reconciliation import StoredAlert, reconcile
from store.alerts import suppressions
from store.clock import EARLIEST, LATEST
from store.db import tables
from store.db.database import Row, select_in
from store.services import Services
from store.timeseries import points
from workers.detection import run_states

log = logging.getLogger(__name__)

CHECKPOINT_EVERY = 512  # observations of one series
# Observations that each series learns again from: an equal share of a few minutes' work.
MIN_RELEARNED, MAX_RELEARNED, TOTAL_RELEARNED = K.HISTORY_ROWS, 50_000, 100_000_000
_A = tables.alerts.c
NON_FILTER_KINDS = ("no_data", "clock", "relation", "limit")  # kinds of alert
_OWN_ALERTS = tables.alerts.select().where(_A.kind.not_in(NON_FILTER_KINDS))
# People end alerts; series come back.
_OUTSTANDING = (
    None,
    "resolved",
    "accepted",
    "expired",
    suppressions.NOT_A_FAULT,
    suppressions.EXCUSED,
)


class Restorer:
    def __init__(self, services: Services, bank: Bank) -> None:
        self._services, self._bank = services, bank
        self._pending = Findings()
        self._quiet: set[tuple[int, int]] = set()
        self.unsaved: set[int] = set()  # slots that a checkpoint and a replay would not give

    def restore(self, rows: Sequence[Row], slots: Sequence[int]) -> tuple[list[int], list[int]]:
        """Fill new slots. Return each one's last time, and how far it is past its checkpoint."""
        services, table, ids = self._services, tables.checkpoints, [row.id for row in rows]
        with services.database.read() as connection:
            saved = {
                c.series_id: c
                for c in select_in(connection, table.select(), table.c.series_id, ids)
            }
            untils = [self._load(s, r, saved.get(r.id)) for s, r in zip(slots, rows, strict=True)]
            spans = [
                (r, LATEST if t is None else t + 1, LATEST)
                for r, t in zip(rows, untils, strict=True)
            ]
            since = [points.on_time(p) for p in services.history.between(connection, spans)]
            replayed = {
                row.id: until
                for row, until, own in zip(rows, untils, since, strict=True)
                if len(own) and until is not None
            }
            stored = _alerts_after(connection, replayed)
        lasts = []
        for slot, row, until, own in zip(slots, rows, untils, since, strict=True):
            if until is None:
                switch = RunStateRule(**row.active_when) if row.active_when else None
                own = self.relearn(slot, row, saved.get(row.id), switch)
            elif len(own):
                self._replay(slot, points.evaluated(own), stored[row.id])
            known = [row.last_time, saved[row.id].last_time if row.id in saved else None]
            known += [EARLIEST - 1, *own["time"][-1:].tolist()]
            lasts.append(max(time for time in known if time is not None))
        return lasts, [len(own) for own in since]

    def pop_pending(self) -> tuple[Findings, set[tuple[int, int]]]:
        """What the replays found and the store lacks, and which of it came in a backfill."""
        taken, self._pending, self._quiet = (self._pending, self._quiet), Findings(), set()
        return taken

    def discard_pending(self, slot: int) -> None:
        """The slot starts again, so what its replay found is void."""
        self._pending.changes = {k: c for k, c in self._pending.changes.items() if c.slot != slot}

    def _load(self, slot: int, row: Row, checkpoint: Row | None) -> int | None:
        """The time up to which the slot is restored, or None if it must learn again."""
        if not checkpoint:
            return EARLIEST - 1 if row.compacted <= MIN_RELEARNED else None
        try:
            self._bank.load(slot, checkpoint.state)
        except UnusableCheckpoint as error:
            log.warning("the filter of %r learns again: %s", row.key, error)
            return None
        return checkpoint.last_time if self._bank.is_complete(slot) else None

    def relearn(
        self,
        slot: int,
        row: Row,
        checkpoint: Row | None = None,
        switch: RunStateRule | None = None,
        until: int = LATEST,
    ) -> Records:
        """Teach a slot its series' latest observations, late ones too, and return them."""
        services, bank = self._services, self._bank
        with services.database.read() as connection:
            count = connection.scalar(sa.select(sa.func.max(tables.series.c.id))) or 1
            most = min(max(TOTAL_RELEARNED // count, MIN_RELEARNED), MAX_RELEARNED)
            own = services.history.read(connection, row, most, end=until, newest=True)
            stored = _alerts_after(connection, {row.id: EARLIEST - 1})[row.id]
        # A checkpoint of release 0.1 lacks the record and the ledger. It is still the better
        # start for a classic filter, and when retention has left little to learn from.
        seen = int(bank.heads["seen"][slot])
        is_better = bank.settings[slot].preset != "auto" or len(own) < min(seen, K.NEW_NORMAL_ROWS)
        if checkpoint and seen and is_better:
            own = own[own["time"] > checkpoint.last_time]
        else:
            bank.clear(slot)
        self._replay(slot, run_states.while_on(services, own, switch), stored)
        self.unsaved.add(slot)
        return own

    def _replay(self, slot: int, own: Records, alerts: list[Row]) -> None:
        bank, times = self._bank, own["time"]
        bank.step(np.full(len(own), slot), times, own["value"])
        if not bank.heads["seen"][slot] or not (
            alerts or bank.findings.changes or bank.findings.endings
        ):
            return
        first = int(times[0]) if len(times) else LATEST
        stored = [
            _stored(slot, row, own)
            for row in alerts
            if row.detected_at >= first or not row.resolution
        ]
        sitting = bank.rule_context(slot, bank.findings)
        before = deepcopy(sitting.alert_state)
        owed = reconcile(
            sitting, stored, int(times[-CHECKPOINT_EVERY:][0]) - 1 if len(times) else LATEST
        )
        if sitting.alert_state != before:
            self.unsaved.add(slot)
        self._pending.extend(owed)
        for _, detected in owed.changes:
            if own["flags"].take(times.searchsorted(detected), mode="clip") & points.QUIET:
                self._quiet.add((slot, detected))


def _alerts_after(connection: sa.Connection, untils: dict[int, int]) -> dict[int, list[Row]]:
    """By series id, and oldest first."""
    query = _OWN_ALERTS.where(_A.detected_at > min(untils.values(), default=0))
    found = defaultdict(list)
    for row in select_in(connection, query.order_by(_A.detected_at), _A.series_id, list(untils)):
        if row.detected_at > untils[row.series_id]:
            found[row.series_id].append(row)
    return found


def as_change(slot: int, row: Row) -> Change:
    facts = (row.kind, row.onset, row.detected_at, row.probability, row.before, row.after)
    return Change(
        slot, *facts, row.interval, False, None, row.unusual, wrap_offset=row.turns or 0.0
    )


def _stored(slot: int, row: Row, own: Records) -> StoredAlert:
    before = own[: own["time"].searchsorted(row.onset)][-1:]
    level = float(before["level"][0]) if (before["flags"] & points.VIEWED).any() else None
    return StoredAlert(
        as_change(slot, row), row.resolution in _OUTSTANDING and not row.is_over, level
    )
