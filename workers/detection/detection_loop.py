"""The filtering loop: hold a fair share of the shards, and work through their streams.

Whatever fails in one shard stays there: the others go on, and the failure is posted as a trouble.
"""

import logging
import os
import secrets
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from store.clock import SECOND
from store.db.database import Row
from store.queue import shards
from store.queue.health_board import HealthProblem
from store.queue.streams import QueuedEntry
from store.services import Services
from store.settings.settings_tree import SettingsTree
from workers.detection import quarantine
from workers.detection.shard import Shard
from workers.runtime import logs

log = logging.getLogger(__name__)

MAX_ENTRIES, MAX_BYTES = 400, 2**20  # of one shard in one transaction
FAILURES_BEFORE_QUARANTINE = 2
MAX_ROUND_SECONDS = 1.0  # seconds
LATE_SECONDS = 0.2  # of a round that may go to late observations


@dataclass
class _Failure:
    commits: int  # by any shard, when this one first failed
    count: int = 0
    is_outage: bool = False
    is_refusal: bool = False  # by a constraint of the database


def _entries_per_transaction(queued: list[QueuedEntry]) -> int:
    """How many entries like these fill a transaction. Any more would only be read again."""
    size = sum(len(item.data) for item in queued) + 1
    return min(MAX_BYTES * len(queued) // size + 1, MAX_ENTRIES)


def _leaving_order(number: int) -> tuple[int, int]:
    """Low for the shards that `balance` leaves with the first worker when others join it."""
    return number % 2, number % 4


class DetectionLoop:
    def __init__(self, services: Services, on_alert: Callable[[], None] = lambda: None) -> None:
        self._services, self._on_alert = services, on_alert
        self.name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self._started_at = services.clock()
        self._tree = SettingsTree()
        self._held: dict[int, Shard] = {}
        self._failing: dict[tuple[int, str], _Failure] = {}  # by shard, and what it failed at
        self._commits = 0
        self._has_late, self._count = False, MAX_ENTRIES
        self._turns: dict[str, dict[int, float]] = defaultdict(dict)  # by task: each shard's last

    def shards(self) -> set[int]:
        return set(self._held)

    def heartbeat(self) -> None:
        with self._services.database.write() as connection:
            shards.heartbeat(connection, self.name, self._started_at, self._services.clock())
        self._services.database.free_stalled_locks()

    def balance(self) -> bool:
        """Deal the shards round the live workers; return whether this one holds any."""
        services = self._services
        with services.database.read() as connection:
            since = services.clock() - round(services.config.lease * SECOND)
            live = [row.id for row in shards.live_workers(connection, since)]
            rows = {row.id: row for row in shards.all_shards(connection)}
        wanted = []
        for row in rows.values() if self.name in live else ():
            held = self._held.get(row.id)
            if held and held.lease.epoch != row.epoch:
                del self._held[row.id]
            if live[row.id % len(live)] != self.name:
                if row.owner == self.name:
                    self._release(row.id)
            elif row.id not in self._held and (row.owner == self.name or row.owner not in live):
                wanted.append(row.id)
        with suppress(sa.exc.DBAPIError):  # it is posted, and the others have work to do
            self._for_each_shard(wanted, "loading", lambda number: self._acquire(rows[number]))
        return bool(self._held)

    def _acquire(self, row: Row) -> None:
        with self._services.database.write() as connection:
            lease = shards.acquire(connection, row, self.name)
        if lease:
            self._services.queue.trim(row.id, lease.position)
            self._held[row.id] = Shard(self._services, lease, self._tree)

    def _release(self, number: int) -> None:
        if shard := self._held.pop(number, None):
            with suppress(shards.Fenced):
                shard.save()
        with self._services.database.write() as connection:
            shards.release(connection, number, self.name)

    def stop(self) -> None:
        for number in list(self._held):
            self._release(number)
        with self._services.database.write() as connection:
            shards.end_leases(connection, self.name)

    def work(self, wait: float) -> bool:
        """One round over the held shards; return whether there was anything to do."""
        if not self._held:
            time.sleep(wait / 4)
            return False
        held, asked_at = self._held, self._services.clock()
        found = self._services.queue.read(held, self._count, 0 if self._has_late else wait)
        self._count = max(map(_entries_per_transaction, found.values()), default=MAX_ENTRIES)
        with self._services.database.read() as connection:
            self._tree.refresh(connection)  # after the read: a setting made before a POST applies
        for number in held.keys() - found.keys():
            held[number].received_until = asked_at
        try:
            # Cut short, so that a new worker gets its shards before this one has loaded them.
            busy = self._longest_waiting_first(
                found, "filtering", time.monotonic() + MAX_ROUND_SECONDS
            )
            self._for_each_shard(busy, "filtering", lambda n: self._process(held[n], found[n]))
        finally:
            holding = [number for number, shard in held.items() if shard.held_observations]
            self._for_each_shard(holding, "filtering", lambda n: self._process(held[n], []))
            self._replay_late_data()
            self._services.history.clear_cache()
        return bool(found) or self._has_late

    def _longest_waiting_first(
        self, numbers: Iterable[int], task: str, deadline: float
    ) -> Iterator[int]:
        """Those that have waited longest first, until one of them has run past the deadline."""
        turns = self._turns[task]
        for number in sorted(numbers, key=lambda n: (turns.get(n, 0.0), _leaving_order(n))):
            turns[number] = deadline
            yield number
            if time.monotonic() >= deadline:
                return

    def _replay_late_data(self) -> None:
        deadline, task = time.monotonic() + LATE_SECONDS, "examining late data"

        def examine(number: int) -> None:
            while self._held[number].replay_late_data():
                self._on_alert()
                if time.monotonic() >= deadline:
                    return

        self._for_each_shard(self._longest_waiting_first(self._held, task, deadline), task, examine)
        self._has_late = time.monotonic() >= deadline

    def run_periodic_checks(self) -> None:
        """Tidy the journals, and look for silent series."""
        since = self._services.queue.listening_since()
        self._for_each_shard([*self._held], "tidying", lambda number: self._held[number].maintain())
        if since is not None:
            self._for_each_shard(
                [*self._held], "watching", lambda n: self._held[n].check_no_data(since)
            )

    def _for_each_shard(
        self, numbers: Iterable[int], task: str, action: Callable[[int], None]
    ) -> None:
        """An outage is raised too, once every shard has had its turn."""
        outage = None
        for number in numbers:
            try:
                action(number)
            except shards.Fenced:
                self._held.pop(number, None)
            except Exception as error:
                self._held.pop(number, None)
                self._record_failure(number, task, error)
                if quarantine.is_outage(error):
                    outage = error
                    self._services.check()  # if all is down, there is no use in going on
            else:
                if self._failing.pop((number, task), None):
                    self._services.board.clear(f"shard {number} {task}")
        if outage:
            raise outage

    def _record_failure(self, number: int, task: str, error: Exception) -> None:
        failing = self._failing.setdefault((number, task), _Failure(self._commits))
        failing.count, failing.is_outage = failing.count + 1, quarantine.is_outage(error)
        failing.is_refusal = isinstance(error, sa.exc.IntegrityError)
        if failing.count > 1:
            text = f"shard {number} fails at {task}: {logs.summarize_error(error)}"
            self._services.board.post(f"shard {number} {task}", HealthProblem("shard", text))
        if not failing.is_outage and failing.count % 600 in (1, 2):
            log.exception("shard %d failed at %s; starting it again", number, task)

    def _is_poisoned(self, number: int) -> bool:
        """Whether the observations are at fault. A refusal is theirs if other shards' are taken."""
        failing = self._failing.get((number, "filtering"))
        if not failing or failing.count < FAILURES_BEFORE_QUARANTINE:
            return False
        return not failing.is_outage or (failing.is_refusal and self._commits > failing.commits)

    def _process(self, shard: Shard, queued: list[QueuedEntry]) -> None:
        number, now, size = shard.lease.shard, self._services.clock(), 0
        for count, item in enumerate(queued, 1):
            size += len(item.data)
            if size >= MAX_BYTES:
                queued = queued[:count]
                break
        entries, set_aside = quarantine.decode(shard.tombstones.drop_deleted(queued), number, now)
        ends = [entry for entry in entries if entry.retires]
        entries = shard.held_observations.hold_and_release(
            [e for e in entries if not e.retires], self._tree
        )
        if not (queued or entries):
            return
        position = queued[-1].position if queued else shard.lease.position
        if entries and self._is_poisoned(number):
            fresh = partial(Shard, self._services, shard.lease, self._tree)
            entries, failing = quarantine.isolate(entries, fresh, now)
            set_aside += failing
        if shard.process(entries, position, set_aside, ends=ends):
            self._on_alert()
        self._commits += bool(entries)
        self._services.queue.trim(number, position)
        shard.maintain()
