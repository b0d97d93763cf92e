"""One group's relation model in memory: loading it, deciding how far to advance, and saving it."""

from collections.abc import Sequence
from contextlib import suppress

from models.arrays import Records
from models.detector.checkpoints import UnusableCheckpoint
from models.detector.findings import Findings
from models.detector.relations import time_grid
from models.detector.relations.relation_model import RelationModel
from store.clock import EARLIEST, LATEST, MINUTE
from store.db.database import Connection, Row
from store.timeseries import points, relation_groups
from store.timeseries.history import History
from store.timeseries.relation_groups import Version
from workers.detection.relations.planner import GroupPlan

BATCH_SIZE = 4096  # observations of one series in a read, and how many a new model learns from
SAVE_EVERY_ROWS = 512
MAX_WAIT = MINUTE  # for a series that is behind the others, before they go on without it


class SaveConflict(Exception):
    """Another worker has saved this group since it was loaded. Nothing was written."""


def fit_in_one_batch(rows: Sequence[Row]) -> bool:
    """Whether each of these series is short enough to be read whole."""
    return all(row.compacted <= BATCH_SIZE for row in rows)


class RelationGroup:
    """The model of one group of series. `rows` are the rows of those series, in the plan's order.

    After any exception the model may be ahead of the database, so the object must be discarded.
    """

    def __init__(
        self, connection: Connection, history: History, plan: GroupPlan, rows: list[Row]
    ) -> None:
        self.plan = plan
        self.has_more = False  # the last `advance` stopped at the end of a full batch
        self.relearned: Findings | None = None  # what a new model found in the old one's history
        # The group has waited since `_waiting_since` for every series to reach `_awaited_time`.
        self._waiting_since, self._awaited_time = 0, EARLIEST

        unit_groups = relation_groups.of_unit(connection, plan.unit)
        saved = next((group for group in unit_groups if group.place == plan.place), None)
        self._version = Version(saved.members, saved.last_time) if saved else None
        self.model = RelationModel([1] * len(rows))
        with suppress(UnusableCheckpoint):
            if saved and saved.state and saved.members == plan.digest:
                self.model.load(saved.state)
        if not self.model.rows:
            spans = [(row, EARLIEST, LATEST) for row in rows]
            samples = history.read_each(
                connection, spans, time_grid.INTERVAL_SAMPLE_SIZE, newest=bool(unit_groups)
            )
            self.model = RelationModel([time_grid.interval_of(own["time"]) for own in samples])
            if unit_groups:  # an earlier model has seen this unit's history
                seen_until = (saved or unit_groups[0]).last_time
                if seen_until is None:  # all of it, up to the end of the second newest series
                    ends = sorted(int(own["time"][-1]) for own in samples if len(own))
                    seen_until = ends[-2:][0]
                self._relearn(connection, history, rows, seen_until)
        self._saved_rows = self.model.rows

    def _relearn(self, connection: Connection, history: History, rows: list[Row], end: int) -> None:
        spans = [(row, EARLIEST, end) for row in rows]
        past = history.read_each(connection, spans, BATCH_SIZE, newest=True)
        self.relearned = self.model.advance(self._usable(past), end)

    def _usable(self, observations: Sequence[Records]) -> list[time_grid.Observed]:
        """Each series' times and values, without late, idle and missing observations."""
        kept = (
            points.without_missing(points.evaluated(own), settings.missing)
            for own, settings in zip(observations, self.plan.settings, strict=True)
        )
        return [(own["time"], own["value"]) for own in kept]

    def read_from(self) -> list[int]:
        """For each series, the time from which the model needs its observations."""
        return self.model.grid.needed_from().clip(EARLIEST).tolist()

    def is_far_behind(self, rows: Sequence[Row]) -> bool:
        """Whether some series has more than about one batch of unread observations."""
        return not fit_in_one_batch(rows) and any(
            row.last_time is not None and row.last_time > start + BATCH_SIZE * interval
            for row, start, interval in zip(
                rows, self.read_from(), self.model.grid.intervals.tolist(), strict=True
            )
        )

    def advance(self, found: Sequence[Records], is_limited: bool, now: int) -> Findings:
        """Give the model each series' new observations, up to a time that all series have passed.

        No on-time observation can arrive for such a time. A series that stays behind for `MAX_WAIT`
        is left out. `is_limited` says that each series' read was cut off at `BATCH_SIZE`.
        """
        ends = [
            int(own["time"][-1]) if len(own) else start - 1
            for own, start in zip(found, self.read_from(), strict=True)
        ]
        until, covered_before = min(ends), self.model.grid.covered_until
        if self._awaited_time <= max(until, covered_before):
            # The second newest end: a relation needs two series, and one clock may be wrong.
            self._waiting_since, self._awaited_time = now, sorted(ends)[-2]
        elif now - self._waiting_since >= MAX_WAIT:
            until = self._awaited_time
        cut_off_at = [
            end
            for end, own in zip(ends, found, strict=True)
            if is_limited and len(own) == BATCH_SIZE
        ]
        findings = self.model.advance(self._usable(found), min([until, *cut_off_at]))
        self.has_more = bool(cut_off_at) and self.model.grid.covered_until > covered_before
        return findings

    def is_due(self, now: int) -> bool:
        """Whether the group can advance although nothing new has been stored."""
        is_waiting = self._awaited_time > self.model.grid.covered_until
        return self.has_more or (is_waiting and now - self._waiting_since >= MAX_WAIT)

    @property
    def needs_saving(self) -> bool:
        return self.model.rows - self._saved_rows >= SAVE_EVERY_ROWS

    def save(self, connection: Connection) -> None:
        """Save the model, or raise SaveConflict.

        Call it in the transaction that stores the group's alerts. They are then raised only once,
        even if two workers have the group in memory.
        """
        plan = self.plan
        version = Version(plan.digest, self.model.grid.covered_until)
        if not relation_groups.compare_and_save(
            connection, plan.unit, plan.place, self._version, version, self.model.save()
        ):
            raise SaveConflict
        self._version, self._saved_rows = version, self.model.rows
