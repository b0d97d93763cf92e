"""One shard's filters in memory: loading them, following their settings, checkpointing them.

A filter is its checkpoint plus the on-time observations stored since, under the settings in
`series.applied`. So a change of settings is always committed together with a checkpoint.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from itertools import pairwise

import numpy as np
import sqlalchemy as sa

from models.arrays import Bools, Ints, Records
from models.detector.active_when import RunStateRule
from models.detector.bank import Bank
from models.detector.settings import FilterSettings
from models.zone_offsets import utc_offsets
from store.clock import EARLIEST
from store.db import tables
from store.db.database import in_slices, update_by_id, upsert
from store.queue.batch import Entry
from store.services import Services
from store.settings.effective_settings import active_when_of, filter_settings_of, limits_of
from store.settings.settings_tree import SettingsTree
from store.string_interner import ByteStrings, StringInterner
from store.timeseries import series_registry
from store.timeseries.points import runs
from workers.detection.arrival_order import Arrivals
from workers.detection.limit_monitor import LimitMonitor
from workers.detection.restoring import CHECKPOINT_EVERY, Restorer

_SERIES_INFO = np.dtype(
    [
        ("id", "i8"),
        ("unsaved", "i8"),
        ("revision", "i8"),
        ("counter", "?"),
        ("sent_as_counter", "?"),
    ],
    align=True,
)
_DEFAULT = FilterSettings()


class LoadedSeries:
    def __init__(
        self, services: Services, fence: Callable[[sa.Connection], None] = lambda _: None
    ) -> None:
        """`fence` fails unless the shard is still held, and none of its series has been deleted."""
        self._services, self._fence = services, fence
        self.bank = Bank()
        self.restorer = Restorer(services, self.bank)
        self.limiting = LimitMonitor(self.bank)
        self.switches: dict[int, RunStateRule] = {}  # by slot
        self._interner = StringInterner()  # a key's number there is its slot
        self.keys: list[str] = []
        self.last_times = np.zeros(0, np.int64)
        self._info = np.zeros(0, _SERIES_INFO)
        self._reconfigured: dict[int, bool] = {}  # by slot: whether it had seen anything
        self._revision: str | None = None
        self._revisions = 0

    def ids(self, slots: Ints) -> Ints:
        return self._info["id"][slots]

    def utc_offsets(self, rows: Arrivals) -> Ints:
        """Of each observation's time zone from UTC, in seconds."""
        found = np.zeros(len(rows.slots), np.int64)
        for slot, at in runs(rows.slots):
            if (zone := self.bank.settings[slot].timezone) != "UTC":
                found[at] = utc_offsets(zone, rows.times[at])
        return found

    def are_counters(self, slots: Ints) -> Bools:
        return self._info["counter"][slots]

    def load(self, entries: list[Entry]) -> list[Ints]:
        """Bring these entries' series into memory, registering new ones; return their slots."""
        if not entries:
            return []
        encoded = [entry.batch.encoded_keys for entry in entries]
        words = ByteStrings.from_lines(b"\n".join(encoded))
        if (slots := self._interner.find(words)).min() < 0:
            self._register_and_restore(
                sorted(map(bytes.decode, set(words.at(np.flatnonzero(slots < 0)))))
            )
            if (slots := self._interner.find(words)).min() < 0:
                raise KeyError("a series was deleted as it was being loaded")
        ends = words.starts.searchsorted(np.cumsum([len(own) + 1 for own in encoded])).tolist()
        found = [slots[start:end] for start, end in pairwise([0, *ends])]
        if counters := [own for own, entry in zip(found, entries, strict=True) if entry.counters]:
            self._mark_counters(np.unique(np.concatenate(counters)))
        return found

    def _register_and_restore(self, keys: list[str]) -> None:
        for some in in_slices(keys):
            with self._services.database.write() as connection:
                self._fence(connection)
                new = set(some) - {row.key for row in series_registry.by_keys(connection, some)}
                series_registry.register(connection, list(new), self._services.clock())
            self._restore(some)

    def slot_of(self, key: str) -> int:
        """Of a registered series, which is brought into memory if need be."""
        if (slot := self._interner.find(ByteStrings.of([key.encode()])).item()) < 0:
            self._restore([key])
            slot = self.keys.index(key)
        return int(slot)

    def _mark_counters(self, slots: Ints) -> None:
        for unmarked in in_slices(slots[~self._info["sent_as_counter"][slots]].tolist()):
            with self._services.database.write() as connection:
                series_registry.mark_counters(connection, [self.keys[slot] for slot in unmarked])
            self._info["sent_as_counter"][unmarked], self._info["revision"][unmarked] = True, 0

    def _restore(self, keys: Sequence[str]) -> None:
        with self._services.database.read() as connection:
            rows = series_registry.by_keys(connection, keys)
        slots = [
            self.bank.add(FilterSettings(**r.applied) if r.applied else _DEFAULT) for r in rows
        ]
        book = np.zeros(len(rows), _SERIES_INFO)
        last_times, book["unsaved"] = self.restorer.restore(rows, slots)
        book["id"], book["sent_as_counter"] = (
            [r.id for r in rows],
            [r.sent_as_counter for r in rows],
        )
        self._info = np.concatenate([self._info, book])
        self.last_times = np.concatenate([self.last_times, np.array(last_times, np.int64)])
        for row, slot in zip(rows, slots, strict=True):
            self.limiting.load(slot, row)
            if row.active_when:
                self.switches[slot] = RunStateRule(**row.active_when)
        self.keys += [row.key for row in rows]
        self._interner.add([row.key.encode() for row in rows])

    def apply_settings(self, tree: SettingsTree, slots: Ints) -> list[int]:
        """Put these slots under their present settings; return the ids of those that restart."""
        restarted = []
        if tree.revision != self._revision:
            self._revision, self._revisions = tree.revision, self._revisions + 1
        stale = np.unique(slots[self._info["revision"][slots] != self._revisions])
        for slot in stale.tolist():
            sent_as_counter = self._info["sent_as_counter"].item(slot)
            effective = tree.effective("series", self.keys[slot], sent_as_counter)
            if self._configure(slot, filter_settings_of(effective), active_when_of(effective)):
                restarted.append(self._info["id"].item(slot))
                self.limiting.forget(slot)
            self.limiting.configure(slot, limits_of(effective))
        self._info["revision"][stale] = self._revisions
        return restarted

    def _configure(self, slot: int, settings: FilterSettings, switch: RunStateRule | None) -> bool:
        """Return whether the filter starts again with nothing."""
        old, old_switch = self.bank.settings[slot], self.switches.pop(slot, None)
        self._info["counter"][slot] = settings.counter
        if switch:
            self.switches[slot] = switch
        if (settings, switch) == (old, old_switch):
            return False
        self._reconfigured[slot] = had_seen = bool(self.last_times[slot] >= EARLIEST)
        self.bank.configure(slot, settings)
        if not had_seen or not (settings.needs_restart(old) or switch not in (None, old_switch)):
            return False
        self.restorer.discard_pending(slot)
        if (settings.counter, settings.preset) != (old.counter, old.preset):
            return True
        with self._services.database.read() as connection:
            rows = series_registry.by_keys(connection, [self.keys[slot]])
        for row in rows:  # the same history, read anew
            self.restorer.relearn(slot, row, switch=switch)
        return False

    def stored_points(
        self, spans: list[tuple[int, int, int]], rows: Arrivals | None = None
    ) -> Iterator[Records]:
        """The points in each span; given the arriving `rows`, only those that share their times."""
        history = self._services.history
        with self._services.database.read() as connection:
            keys = [self.keys[slot] for slot, _, _ in spans]
            known = {row.key: row for row in series_registry.by_keys(connection, keys)}
            wanted = [(known[self.keys[slot]], start, end) for slot, start, end in spans]
            if rows is None:
                found = list(history.between(connection, wanted))
            else:
                places = (np.searchsorted(rows.slots, [slot, slot + 1]) for slot, _, _ in spans)
                times = (np.unique(rows.times[slice(*at)]) for at in places)
                pairs = [(row, own) for (row, _, _), own in zip(wanted, times, strict=True)]
                found = list(history.at(connection, pairs))
        yield from found

    def count_unsaved(self, slots: Ints) -> None:
        self._info["unsaved"] += np.bincount(slots, minlength=len(self._info))

    def save(
        self, connection: sa.Connection, max_checkpoints: int, min_unsaved: int = CHECKPOINT_EVERY
    ) -> None:
        """Checkpoint what a replay would not give, and up to `most` that are far `behind`."""
        due = set(np.flatnonzero(self._info["unsaved"] >= min_unsaved)[:max_checkpoints].tolist())
        due.update(slot for slot, had_seen in self._reconfigured.items() if had_seen)
        due.update(self.restorer.unsaved)
        ids = self._info["id"]
        applied = {
            ids.item(s): {
                "applied": asdict(self.bank.settings[s]),
                "active_when": self.switches[s]._asdict() if s in self.switches else None,
            }
            for s in self._reconfigured
        }
        update_by_id(connection, tables.series, applied)
        self.limiting.save(connection, ids)
        for some in in_slices(sorted(due), 500):
            rows = [
                {
                    "series_id": ids.item(s),
                    "last_time": self.last_times.item(s),
                    "state": self.bank.save(s),
                }
                for s in some
            ]
            upsert(connection, tables.checkpoints, rows)
        self._info["unsaved"][list(due)] = 0
        self._reconfigured.clear()
        self.restorer.unsaved.clear()
