"""Examining late observations.

A filter cannot go back. So each late stretch is noted, and replayed a page at a time on a spare
filter, with what was stored before and after it. What that finds is raised, unless it was already.
"""

from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from models.arrays import Ints, Records
from models.detector import constants as K
from models.detector import limits
from models.detector.active_when import RunStateRule
from models.detector.bank import Bank
from models.detector.findings import Ending, Findings
from models.detector.replay import late_alerts
from models.detector.settings import FilterSettings
from store.clock import LATEST, SECOND
from store.db import tables
from store.db.database import Row, insert
from store.services import Services
from store.timeseries import points
from store.timeseries.points import runs
from workers.detection import run_states
from workers.detection.arrival_order import Arrivals
from workers.detection.restoring import NON_FILTER_KINDS, as_change

BATCH_SIZE, MAX_CONTEXT_BEFORE, CONTEXT_AFTER = 30_000, 15_000, 200  # observations
REPLAY_AT_ONCE_SIZE = 32  # late observations of a series that are examined at once
WAITS = (3 * SECOND, 30 * SECOND)  # for more to come: if they could show a change, and if not
SPAN_GAP_INTERVALS, MAX_SPANS_PER_REQUEST = (
    1000,
    64,
)  # intervals between two stretches; how many one request makes
_S, _A = tables.late_spans.c, tables.alerts.c


class LateSpan(NamedTuple):
    series_id: int
    first: int
    last: int
    size: int


class LateFindings(NamedTuple):
    changes: Findings
    crossings: Findings
    until: int  # how far the stretch has been covered
    is_unfinished: bool  # it leaves an alert open at the series' present end


class LateData:
    def __init__(self, services: Services, shard: int) -> None:
        self._services, self._shard = services, shard
        self._look_at = 0

    def record(
        self, connection: sa.Connection, ids: Ints, rows: Arrivals, intervals: Ints, now: int
    ) -> None:
        """`paces` are the usual intervals of the rows' series, or 0."""
        spans = []
        for id_, at in runs(ids):
            times, pace = np.sort(rows.times[at]), intervals.item(at.start)
            steps = np.diff(times)
            widest = np.sort(np.argsort(steps)[-MAX_SPANS_PER_REQUEST:])
            cuts = widest[steps[widest] > (SPAN_GAP_INTERVALS * pace or LATEST)] + 1
            for part in np.split(times, cuts):
                span = {"first_time": part.item(0), "last_time": part.item(-1), "size": len(part)}
                spans.append({"series_id": id_, "shard": self._shard, "written_at": now, **span})
        insert(connection, tables.late_spans, spans)
        self._look_at = 0

    def next_due(self) -> LateSpan | None:
        """The earliest stretch of the series that has waited longest."""
        if (now := self._services.clock()) < self._look_at:
            return None
        size, since = sa.func.sum(_S.size), sa.func.min(_S.written_at)
        ripe_at = since + sa.case(
            (size >= REPLAY_AT_ONCE_SIZE, 0), (size >= K.MAX_SPIKE_ROWS, WAITS[0]), else_=WAITS[1]
        )
        query = sa.select(_S.series_id, size, ripe_at.label("at")).where(_S.shard == self._shard)
        with self._services.database.read() as connection:
            found = connection.execute(query.group_by(_S.series_id).order_by("at").limit(1)).first()
            if not found or found.at > now:
                self._look_at = found.at if found else LATEST
                return None
            own = sa.select(_S.first_time, _S.last_time).where(_S.series_id == found.series_id)
            first, last = connection.execute(own.order_by(_S.first_time).limit(1)).one()
        return LateSpan(found.series_id, first, last, int(found[1]))

    def mark_replayed(self, connection: sa.Connection, series_id: int, until: int) -> bool:
        """Return whether that was the last of this series' stretches."""
        own = _S.series_id == series_id
        connection.execute(tables.late_spans.delete().where(own, _S.last_time <= until))
        begun = tables.late_spans.update().where(own, _S.first_time <= until)
        connection.execute(begun.values(first_time=until + 1))
        return not connection.scalar(sa.select(_S.id).where(own).limit(1))

    def replay(
        self,
        row: Row,
        span: LateSpan,
        settings: FilterSettings,
        bounds: limits.Limits,
        switch: RunStateRule | None,
    ) -> tuple[LateFindings, Records]:
        """One page of a stretch; and the observations that were replayed."""
        with self._services.database.read() as connection:
            own, until, is_at_end = self._read(connection, row, span)
            query = tables.alerts.select().where(_A.series_id == row.id)
            first, last = (own["time"].item(0), own["time"].item(-1)) if len(own) else (0, 0)
            stored = connection.execute(
                query.where(_A.detected_at >= first, _A.onset <= last)
            ).all()
        own = run_states.while_on(self._services, own, switch)
        if not len(own):
            return LateFindings(Findings(), Findings(), until, False), own
        times, is_late = np.ascontiguousarray(own["time"]), own["flags"] & points.LATE > 0
        since = times.item(max(int(times.searchsorted(span.first)) - K.EPISODE_ROWS, 0))
        bank, crossings = Bank(1), Findings()
        views = bank.step(np.full(len(own), bank.add(settings)), times, own["value"]).views
        sitting = bank.rule_context(0, bank.findings)
        told = [as_change(0, alert) for alert in stored if alert.kind not in NON_FILTER_KINDS]
        changes = late_alerts.new_changes(
            bank.findings, told, sitting.evidence, times, is_late, since
        )
        if bounds.are_set:
            readings = (times, limits.limited_values(own["value"], views, settings), views["band"])
            beyond = limits.check_series(
                0, bounds, None, *readings, sitting.evidence.interval, crossings
            )
            passed = [alert.detected_at for alert in stored if alert.kind == "limit"]
            crossings = late_alerts.new_crossings(crossings, passed, times, is_late, since)
            if beyond and (0, beyond.detected) in crossings.changes:  # no filter will see it end
                crossings.endings.append(Ending(0, beyond.detected, "superseded"))
        is_open = any(entry.detected >= since for entry in sitting.alert_state.open)
        return LateFindings(changes, crossings, until, is_open and is_at_end), own

    def _read(
        self, connection: sa.Connection, row: Row, stretch: LateSpan
    ) -> tuple[Records, int, bool]:
        """What to replay, how far that covers the stretch, and whether it ends with the series."""
        history, now = self._services.history, self._services.clock()
        jump = sa.select(_A.before, _A.after, _A.interval).filter_by(series_id=row.id, kind="clock")
        jump = jump.where(_A.resolution.is_distinct_from("resumed")).order_by(_A.raised_at.desc())
        if (
            clock := connection.execute(jump).first()
        ) and clock.after - 1 <= stretch.last / SECOND <= clock.before:
            return self._read_after_clock_jump(connection, row, clock, now)
        size = min(2 * (stretch.size + CONTEXT_AFTER), BATCH_SIZE)
        page = history.read(connection, row, size, stretch.first, max(now, stretch.last))
        most = min(K.HISTORY_ROWS + 4 * stretch.size, MAX_CONTEXT_BEFORE)
        before = history.read(connection, row, most, end=stretch.first - 1, newest=True)
        is_whole = len(page) < size
        until = max(now, stretch.last) if is_whole else page["time"].item(-CONTEXT_AFTER - 1)
        return points.join([before, page]), until, is_whole

    def _read_after_clock_jump(
        self, connection: sa.Connection, row: Row, clock: Row, now: int
    ) -> tuple[Records, int, bool]:
        """A series whose clock has jumped is replayed in order of arrival, not of its stamps."""
        history, start = self._services.history, round(clock.after * SECOND) - 1
        ends = sa.select(sa.func.max(_S.last_time)).where(_S.series_id == row.id)
        until = connection.scalar(ends) or start
        since = history.read(connection, row, 2 * K.HISTORY_ROWS, start, until, newest=True)
        since = since.compress(since["flags"] & points.LATE > 0)
        before = points.on_time(history.read(connection, row, K.HISTORY_ROWS, newest=True)).copy()
        pace = max(round(clock.interval * SECOND), 1)
        first = since["time"].item(0) if len(since) else until
        before["time"] = first - pace * np.arange(len(before), 0, -1)
        return points.join([before, since]), until, clock.before * SECOND > now
