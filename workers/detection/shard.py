"""One held shard: queue entries in, one SQL transaction out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from models.arrays import Records
from models.detector.findings import Change, Findings
from store.alerts import alerts
from store.alerts.incidents import incidents
from store.clock import EARLIEST, SECOND
from store.db import tables
from store.db.database import insert
from store.queue import shards
from store.queue.batch import Entry
from store.services import Services
from store.settings.effective_settings import limits_of
from store.settings.settings_tree import SettingsTree
from store.timeseries import journal, points, series_registry
from store.timeseries.tombstones import Tombstones
from workers.detection import arrival_order, raise_alerts, run_states
from workers.detection.arrival_order import Arrivals
from workers.detection.clock_jumps import ClockJumpMonitor
from workers.detection.held_observations import HeldObservations
from workers.detection.late_data import REPLAY_AT_ONCE_SIZE, LateData
from workers.detection.loaded_series import LoadedSeries
from workers.detection.no_data import NoDataMonitor
from workers.detection.restoring import CHECKPOINT_EVERY

SAVE_ARRIVAL_PATTERNS_EVERY = 10 * SECOND
MIN_UNSAVED_ON_RELEASE = (
    32  # on release, filters that are fewer observations behind are left to replay
)
RELEARN_LATE_SHARE = 0.25  # late observations, as a share of those that their filter has seen
LIMIT_ID_SUFFIX = "\nlimit"  # the family of their alerts


class DryRunComplete(Exception):
    """Rolls back a transaction that was only a trial."""


class Shard:
    """After any exception its memory may be ahead of the database: throw it away."""

    def __init__(self, services: Services, lease: shards.Lease, tree: SettingsTree) -> None:
        self._services, self.lease, self._tree = services, lease, tree
        self._filters = LoadedSeries(
            services, lambda connection: shards.check_lease(connection, self.lease)
        )
        self._late = LateData(services, lease.shard)
        self._held_since = services.clock()
        self._saved_at = self.received_until = 0
        with services.database.read() as connection:
            self._journal_size = journal.JournalSize(connection, lease.shard)
            self._no_data = NoDataMonitor(connection, lease.shard)
            self._clock_jumps = ClockJumpMonitor(connection, lease.shard)
            self.tombstones = Tombstones(connection, lease.shard)
            self.held_observations = HeldObservations(
                services, connection, lease.shard, self.tombstones
            )

    def process(
        self,
        entries: list[Entry],
        position: str,
        set_aside: list[dict[str, object]] | None = None,
        dry_run: bool = False,
        ends: Sequence[Entry] = (),
    ) -> bool:
        """Filter and commit entries up to `position`; return whether an alert rose or ended.

        `ends` are the entries which say that their series have ended.
        """
        filters, now = self._filters, self._services.clock()
        if not entries:
            with self._services.database.write() as connection:
                lease = shards.advance(connection, self.lease, position)
                self._finish(connection, set_aside, ends, now)
            self.lease = lease
            return False
        rows = arrival_order.from_entries(entries, filters.load(entries))
        restarted = filters.apply_settings(self._tree, rows.slots)
        is_behind = rows.times <= filters.last_times[rows.slots]
        heard, late, repeated, conflicting = arrival_order.classify(
            rows, filters.last_times, lambda spans: filters.stored_points(spans, rows)
        )
        findings, quiet = filters.restorer.pop_pending()
        is_on = run_states.are_on(self._services, filters, heard)
        judged = heard if is_on is None else heard.take(is_on)
        found = filters.bank.step(judged.slots, judged.times, judged.values)
        findings.extend(filters.bank.findings)
        crossings = filters.limiting.check(judged, found.views)
        filters.count_unsaved(heard.slots)
        new = self._points(judged, found.views)
        if is_on is not None:
            new = points.join([new, self._points(heard.take(~is_on), None, points.IDLE)])
        if len(late.slots):
            new = points.join([new, self._points(late, None, points.LATE)])
        counts = {"processed": len(rows.slots), "stored": len(new), "late": len(late.slots)}
        counts |= {"repeated": repeated, "conflicting": conflicting}

        with self._services.database.write() as connection:
            lease = shards.advance(connection, self.lease, position, **counts)
            self._store(connection, new, now)
            if restarted or crossings != Findings():
                incidents.lock(connection)
            if len(late.slots) or conflicting:
                self._hear_behind(connection, rows.take(is_behind & rows.notify), late, now)
            for series_id in restarted:  # a new filter cannot see the old one's changes undone
                alerts.resolve_for_series(connection, series_id, "restarted", now)
            self._raise(
                connection, raise_alerts.sources_of(filters, judged, quiet), findings, crossings
            )
            if (is_mark := filters.bank.are_missing_markers(heard.slots, heard.values)).any():
                heard = heard.take(~is_mark)
            offsets = found.offsets if heard is judged else filters.utc_offsets(heard)
            self._no_data.record_arrivals(
                connection, ids := filters.ids(heard.slots), heard, offsets, now
            )
            self._clock_jumps.record_on_time(connection, ids, now)
            filters.save(connection, max_checkpoints=16 + 2 * len(new) // CHECKPOINT_EVERY)
            self._finish(connection, set_aside, ends, now)
            if dry_run:
                raise DryRunComplete
        self.lease, self.received_until = lease, max(entries[-1].received, self.received_until)
        findings.extend(crossings)
        return bool(findings.endings) or any(c.is_new for c in findings.changes.values())

    def _store(self, connection: sa.Connection, new: Records, now: int) -> None:
        number = self.lease.shard
        if self._journal_size.needs_compacting(len(self._filters.keys), now, len(new)):
            self._compact(connection, now, new)
        elif len(new):
            journal.append(connection, number, new, now)
            self._journal_size.add(len(new), now)

    def _compact(self, connection: sa.Connection, now: int, new: Records | None = None) -> None:
        journal.compact(connection, self.lease.shard, now, new)
        self._journal_size = journal.JournalSize(connection, self.lease.shard)

    def _points(self, rows: Arrivals, views: Records | None, flags: int = 0) -> Records:
        new = points.make(self._filters.ids(rows.slots), rows.times, rows.values, views)
        if views is None:
            new["flags"] = flags
        new["flags"][self._filters.are_counters(rows.slots)] |= points.RATE
        new["flags"][~rows.notify] |= points.QUIET
        return new

    def _raise(
        self,
        connection: sa.Connection,
        of: raise_alerts.AlertSources,
        changes: Findings,
        crossings: Findings,
    ) -> None:
        for found, owners in ((crossings, of._replace(id_suffix=LIMIT_ID_SUFFIX)), (changes, of)):
            if found != Findings():
                raise_alerts.store_findings(
                    connection, owners, self._tree, found, self._services.clock()
                )

    def _hear_behind(
        self, connection: sa.Connection, behind: Arrivals, late: Arrivals, now: int
    ) -> None:
        """`behind` also holds those that clash with a stored time."""
        filters, watch = self._filters, self._no_data
        ids = filters.ids(behind.slots)
        paced = np.array(self._clock_jumps.record_behind(ids, behind), np.int64)
        slots, own = behind.slots[paced].tolist(), ids[paced].tolist()
        adrift = self._clock_jumps.raise_alerts(connection, filters, self._tree, slots, own, now)
        watch.resolve_alerts(connection, adrift, "resumed", now)
        watch.record_late_arrivals(ids[paced], behind.received[paced])
        watch.record_late_arrivals(filters.ids(late.slots[late.notify]), late.received[late.notify])
        paces = (filters.bank.heads["cadence"][late.slots] * SECOND).astype(np.int64)
        self._late.record(connection, filters.ids(late.slots), late, paces, now)

    def _finish(
        self,
        connection: sa.Connection,
        set_aside: list[dict[str, object]] | None,
        ends: Sequence[Entry],
        now: int,
    ) -> None:
        insert(connection, tables.set_aside, set_aside or [])
        self.held_observations.save(connection)
        times = {
            entry.batch.keys[code]: time
            for entry in ends
            for code, time in zip(
                entry.batch.codes.tolist(), entry.batch.times.tolist(), strict=True
            )
        }
        if times and (rows := series_registry.by_keys(connection, list(times))):
            ids, at = np.array([(row.id, times[row.key]) for row in rows]).T
            has_ended = self._no_data.retire(connection, ids, at, now).tolist()
            keys = [row.key for row, is_over in zip(rows, has_ended, strict=True) if is_over]
            self._services.queue.remove_many_series(keys)

    def replay_late_data(self) -> bool:
        """Examine a page of late observations; return whether there was one."""
        filters, services = self._filters, self._services
        if not (stretch := self._late.next_due()):
            return False
        with services.database.read() as connection:
            own = tables.series.select().where(tables.series.c.id == stretch.series_id)
            if not (row := connection.execute(own).first()):
                raise shards.Fenced
        slot = filters.slot_of(row.key)
        bounds, switch = (
            limits_of(self._tree.effective("series", row.key)),
            filters.switches.get(slot),
        )
        found, replayed = self._late.replay(
            row, stretch, filters.bank.settings[slot], bounds, switch
        )

        def wants_notice(change: Change) -> bool:
            """Unless the last late observation before it came in a backfill."""
            flags = replayed["flags"][replayed["time"] <= change.detected]
            return not (flags[flags & points.LATE > 0][-1:] & points.QUIET).any()

        with services.database.write() as connection:
            shards.check_lease(connection, self.lease)
            incidents.lock(connection)
            owners = raise_alerts.AlertSources([row.key], lambda _: row.id, wants_notice)
            self._raise(connection, owners, found.changes, found.crossings)
            is_last = self._late.mark_replayed(connection, row.id, found.until)
        is_much = stretch.size >= max(
            REPLAY_AT_ONCE_SIZE, RELEARN_LATE_SHARE * filters.bank.heads["seen"][slot]
        )
        if is_last and (is_much or found.is_unfinished):
            # The filter learns from them too, and takes over the alerts that they leave open.
            filters.restorer.relearn(
                slot, row, switch=switch, until=max(services.clock(), stretch.last)
            )
            owed, quiet = filters.restorer.pop_pending()
            with services.database.write() as connection:
                shards.check_lease(connection, self.lease)
                self._raise(
                    connection, raise_alerts.sources_of(filters, None, quiet), owed, Findings()
                )
                filters.save(connection, max_checkpoints=0)
        return True

    def maintain(self) -> None:
        now, extent = self._services.clock(), self._journal_size
        compacting = extent.needs_compacting(len(self._filters.keys), now)
        saving = (
            self._no_data.has_unsaved_changes and now - self._saved_at > SAVE_ARRIVAL_PATTERNS_EVERY
        )
        if not (compacting or saving or extent.needs_merging()):
            return
        with self._services.database.write() as connection:
            shards.check_lease(connection, self.lease)
            if compacting:
                self._compact(connection, now)
            elif extent.needs_merging():
                journal.merge_rows(connection, self.lease.shard)
                self._journal_size = journal.JournalSize(connection, self.lease.shard)
            if saving:
                self._no_data.save(connection)
                self._saved_at = now

    def check_no_data(self, listening_since: int) -> None:
        self._check_pending_outliers(max(listening_since, self._held_since))
        with self._services.database.read() as connection:
            found = self._no_data.overdue(
                connection, self._tree, listening_since, self.received_until
            )
            found = self._confirmed(connection, found) if found else []
        if found := run_states.without_stopped_machines(self._services, self._tree, found):
            with self._services.database.write() as connection:
                shards.check_lease(connection, self.lease)
                self._no_data.raise_alerts(connection, self._tree, found, self._services.clock())

    def _confirmed(
        self, connection: sa.Connection, found: list[dict[str, Any]]
    ) -> list[dict[str, Any]]:
        """Without the series whose latest observations are waiting, or were never counted."""
        waiting = self.held_observations.keys()
        rows = {
            r.key: r
            for r in series_registry.by_keys(connection, [alert["series"] for alert in found])
        }
        summaries = self._services.history.summaries(connection, list(rows.values()), keep=16)

        def newest(key: str) -> int:
            missing = self._tree.effective("series", key)["missing"]
            times = points.without_missing(summaries[rows[key].id].tail, missing)["time"]
            return times.item(-1) if len(times) else EARLIEST

        found = [alert for alert in found if alert["series"] not in waiting]
        return self._no_data.confirmed(found, newest, self._held_since)

    def _check_pending_outliers(self, since: int) -> None:
        """From a series that reports on change, silence after an outlier means "still so"."""
        filters = self._filters
        slots, waits = filters.bank.pending_outliers()
        if not len(slots):
            return
        slots = slots[
            self._no_data.are_silent(filters.ids(slots), waits, since, self.received_until)
        ]
        if len(slots):
            findings = filters.bank.evaluate_pending_outliers(slots)
            filters.restorer.unsaved.update(slots.tolist())
            with self._services.database.write() as connection:
                shards.check_lease(connection, self.lease)
                self._raise(
                    connection, raise_alerts.sources_of(filters, None), findings, Findings()
                )
                filters.save(connection, max_checkpoints=0)

    def save(self) -> None:
        """Leave the next holder little to replay."""
        with self._services.database.write() as connection:
            shards.check_lease(connection, self.lease)
            self._filters.save(connection, np.iinfo(np.int32).max, MIN_UNSAVED_ON_RELEASE)
            self._no_data.save(connection)
