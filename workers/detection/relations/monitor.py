"""The round over a worker's groups."""

import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress

import sqlalchemy as sa

from models.arrays import Records
from models.detector.findings import Findings
from store.alerts.incidents import incidents
from store.clock import LATEST, SECOND
from store.db import tables
from store.db.database import Row, in_slices
from store.queue.health_board import HealthProblem
from store.services import Services
from store.settings.settings_tree import SettingsTree
from store.timeseries import series_registry
from store.timeseries.history import History, PrefetchedHistory
from workers.detection import quarantine
from workers.detection.relations import relation_alerts
from workers.detection.relations.group import (
    BATCH_SIZE,
    RelationGroup,
    SaveConflict,
    fit_in_one_batch,
)
from workers.detection.relations.planner import GroupPlan, GroupPlanner
from workers.runtime import logs

log = logging.getLogger(__name__)

GROUPS_PER_READ = 16  # groups whose observations are read together
START_DELAY = 2 * SECOND  # a new group waits, as the series of one import appear shard by shard
IDLE_SECONDS = 0.5  # seconds between rounds
REST_RATIO = 4  # times as long as it works, while observations are coming in: filtering goes first
_STORED = sa.select(sa.func.sum(tables.shards.c.stored))


class RelationMonitor:
    def __init__(
        self,
        services: Services,
        shards: Callable[[], Collection[int]],
        on_alert: Callable[[], None] = lambda: None,
        start_delay: int = START_DELAY,
    ) -> None:
        self._services, self._shards, self._on_alert = services, shards, on_alert
        self._tree, self._history, self._start_delay = SettingsTree(), History(), start_delay
        self._planner = GroupPlanner(self._history)
        self._groups: dict[str, RelationGroup] = {}
        self._planned_at: dict[str, int] = {}
        self._remaining_steps: Iterator[None] = iter(())
        self._stored: int | None = None  # as the round began
        self._last_stored: int | None = None  # after its latest share

    def step(self) -> float:
        """Do a little of a round; return for how many seconds to rest."""
        began = time.monotonic()
        for _ in self._remaining_steps:
            with self._services.database.read() as connection:
                stored = connection.scalar(_STORED)
            is_busy, self._last_stored = stored != self._last_stored, stored
            return min(REST_RATIO * (time.monotonic() - began), 5.0) if is_busy else 0.0
        self._remaining_steps = self.round()
        return 0.0 if self.is_behind else IDLE_SECONDS

    @property
    def is_behind(self) -> bool:
        return any(group.has_more for group in self._groups.values())

    def round(self) -> Iterator[None]:
        """Take each group as far as it can go, or a page further. Yields between shares of it."""
        now = self._services.clock()
        with self._services.database.read() as connection:
            stored = connection.scalar(_STORED)
            plans = self._planner.plans(connection, self._tree.refresh(connection), self._shards())
        self._planned_at = {p.digest: self._planned_at.get(p.digest, now) for p in plans}
        self._groups = {k: group for k, group in self._groups.items() if k in self._planned_at}
        ready = [p for p in plans if now - self._planned_at[p.digest] >= self._start_delay]
        if stored == self._stored:  # nothing has come, so only these have anything to do
            ready = [
                p
                for p in ready
                if p.digest not in self._groups or self._groups[p.digest].is_due(now)
            ]
        self._stored = stored
        yield
        for some in in_slices(ready, GROUPS_PER_READ):
            yield from self._advance_groups(some)

    def _advance_groups(self, plans: Sequence[GroupPlan]) -> Iterator[None]:
        """Groups that are nearly up to date are read together, and the others a page at a time."""
        with self._services.database.read() as connection:
            rows = {
                r.key: r
                for r in series_registry.by_keys(connection, [k for p in plans for k in p.keys])
            }
            whole = [(p, [rows[k] for k in p.keys]) for p in plans if rows.keys() >= set(p.keys)]
            history = PrefetchedHistory(self._history, connection, list(rows.values()))
            for plan, own in whole:
                if plan.digest not in self._groups and fit_in_one_batch(own):
                    with suppress(Exception):  # `_take` tries again, and reports it
                        self._groups[plan.digest] = RelationGroup(connection, history, plan, own)
            near = [
                (g, own)
                for p, own in whole
                if (g := self._groups.get(p.digest)) and not g.is_far_behind(own)
            ]
            spans = [
                (r, t, LATEST) for g, own in near for r, t in zip(own, g.read_from(), strict=True)
            ]
            found = history.between(connection, spans)
            seen = {g.plan.digest: [next(found) for _ in own] for g, own in near}
        for plan, own in whole:
            try:
                self._advance_group(plan, own, seen.get(plan.digest))
            except Exception as error:
                self._groups.pop(plan.digest, None)
                if quarantine.is_outage(error):
                    raise
                if not isinstance(error, SaveConflict):
                    log.exception("the relations of %r failed; trying again later", plan.unit)
                    text = f"the relations of {plan.unit!r} fail: {logs.summarize_error(error)}"
                    self._services.board.post(
                        plan.digest, HealthProblem("relations", text, plan.unit)
                    )
                    self._planned_at[plan.digest] = self._services.clock() + 60 * SECOND
            else:
                self._services.board.clear(plan.digest)
            if plan.digest not in seen:
                yield
        yield

    def _advance_group(self, plan: GroupPlan, rows: list[Row], seen: list[Records] | None) -> None:
        services, is_paged = self._services, seen is None
        if seen is None:
            with services.database.read() as connection:
                if plan.digest not in self._groups:
                    self._groups[plan.digest] = RelationGroup(connection, self._history, plan, rows)
                starts = zip(rows, self._groups[plan.digest].read_from(), strict=True)
                spans = [(row, start, LATEST) for row, start in starts]
                seen = self._history.read_each(connection, spans, BATCH_SIZE)
        group, now = self._groups[plan.digest], services.clock()
        group.plan = plan
        if group.relearned is not None:
            with services.database.write() as connection:
                incidents.lock(connection)
                found = relation_alerts.adopt_stored_alerts(connection, group, rows, now)
                relation_alerts.raise_alerts(connection, self._tree, group, rows, seen, found, now)
                group.save(connection)
            self._on_alert()
        found = group.advance(seen, is_paged, now)
        if found != Findings() or group.needs_saving:
            with services.database.write() as connection:
                if found != Findings():
                    relation_alerts.raise_alerts(
                        connection, self._tree, group, rows, seen, found, now
                    )
                group.save(connection)
            self._on_alert()
