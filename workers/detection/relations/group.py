"""One group's model in memory: where it starts, how far it may go, and saving it."""

from collections.abc import Sequence
from contextlib import suppress

import sqlalchemy as sa

from models.arrays import Records
from models.detector.checkpoints import UnusableCheckpoint
from models.detector.findings import Findings
from models.detector.relations import time_grid
from models.detector.relations.relation_model import RelationModel
from store.clock import EARLIEST, LATEST, MINUTE
from store.db.database import Row, insert_if_absent
from store.db.tables import relations as table
from store.timeseries import points
from store.timeseries.history import History
from workers.detection.relations.planner import GroupPlan

BATCH_SIZE = 4096  # observations of one series at a time, and how many a new model learns from
SAVE_EVERY_ROWS = 512  # rows
MAX_WAIT = MINUTE  # for a series that is behind the others, which then go on without it


class SaveConflict(Exception):
    """Another worker has saved this group since. Nothing was written."""


def fit_in_one_batch(rows: Sequence[Row]) -> bool:
    """Whether all that these series hold is about a page."""
    return all(row.compacted <= BATCH_SIZE for row in rows)


class RelationGroup:
    """After any exception its memory may be ahead of the database: throw it away."""

    def __init__(
        self, connection: sa.Connection, history: History, plan: GroupPlan, rows: list[Row]
    ):
        self.plan, self._waiting = plan, (0, EARLIEST)  # since when, and for what time
        earlier = connection.execute(table.select().where(table.c.unit == plan.unit)).all()
        own = next((row for row in earlier if row.place == plan.place), None)
        self._version = own and (own.members, own.last_time)
        self.relearned: Findings | None = None  # what a new model found in history already judged
        self.model, self.has_more = RelationModel([1] * len(rows)), False
        with suppress(UnusableCheckpoint):
            if own and own.state and own.members == plan.digest:
                self.model.load(own.state)
        if not self.model.rows:
            spans = [(row, EARLIEST, LATEST) for row in rows]
            paces = history.read_each(
                connection, spans, time_grid.INTERVAL_SAMPLE_SIZE, newest=bool(earlier)
            )
            self.model = RelationModel([time_grid.interval_of(found["time"]) for found in paces])
            if earlier:
                ends = sorted(int(found["time"][-1]) for found in paces if len(found))
                judged = (own or earlier[0]).last_time
                self._relearn(connection, history, rows, ends[-2:][0] if judged is None else judged)
        self._saved_rows = self.model.rows

    def _relearn(
        self, connection: sa.Connection, history: History, rows: list[Row], end: int
    ) -> None:
        past = history.read_each(
            connection, [(row, EARLIEST, end) for row in rows], BATCH_SIZE, True
        )
        self.relearned = self.model.advance(self._observed(past), end)

    def _observed(self, found: Sequence[Records]) -> list[time_grid.Observed]:
        kept = (
            points.without_missing(points.evaluated(own), settings.missing)
            for own, settings in zip(found, self.plan.settings, strict=True)
        )
        return [(own["time"], own["value"]) for own in kept]

    def read_from(self) -> list[int]:
        """For each series, the time from which its observations are wanted."""
        return self.model.grid.needed_from().clip(EARLIEST).tolist()

    def is_far_behind(self, rows: Sequence[Row]) -> bool:
        return not fit_in_one_batch(rows) and any(
            row.last_time is not None and row.last_time > start + BATCH_SIZE * interval
            for row, start, interval in zip(
                rows, self.read_from(), self.model.grid.intervals.tolist(), strict=True
            )
        )

    def advance(self, found: Sequence[Records], is_limited: bool, now: int) -> Findings:
        """Nothing on time can still come for a moment that every series has passed."""
        ends = [
            int(own["time"][-1]) if len(own) else t - 1
            for own, t in zip(found, self.read_from(), strict=True)
        ]
        until, (since, awaited) = min(ends), self._waiting
        if awaited <= max(until, self.model.grid.covered_until):
            # The second furthest: a relation takes two, and one wrong clock must not lead.
            self._waiting = (now, sorted(ends)[-2])
        elif now - since >= MAX_WAIT:
            until = awaited
        cut = [
            end
            for end, own in zip(ends, found, strict=True)
            if is_limited and len(own) == BATCH_SIZE
        ]
        reached = self.model.grid.covered_until
        findings = self.model.advance(self._observed(found), min([until, *cut]))
        self.has_more = bool(cut) and self.model.grid.covered_until > reached
        return findings

    def is_due(self, now: int) -> bool:
        """Whether it can go on although nothing new has been stored."""
        since, awaited = self._waiting
        return self.has_more or (
            awaited > self.model.grid.covered_until and now - since >= MAX_WAIT
        )

    @property
    def needs_saving(self) -> bool:
        return self.model.rows - self._saved_rows >= SAVE_EVERY_ROWS

    def save(self, connection: sa.Connection) -> None:
        """Compare and set, with its alerts, so that they are raised once whoever else has it."""
        plan, reached = self.plan, self.model.grid.covered_until
        key = {"unit": plan.unit, "place": plan.place}
        if not self._version:
            insert_if_absent(connection, table, [key | {"members": ""}])
        members, last_time = self._version or ("", None)
        update = table.update().filter_by(**key, members=members)
        update = update.where(table.c.last_time.is_not_distinct_from(last_time))
        values = {"members": plan.digest, "last_time": reached, "state": self.model.save()}
        if connection.execute(update.values(values)).rowcount != 1:
            raise SaveConflict
        self._version, self._saved_rows = (plan.digest, reached), self.model.rows
