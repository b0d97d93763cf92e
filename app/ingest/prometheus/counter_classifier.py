"""Which of Prometheus' series are counters.

Metadata decides, but it comes in requests of its own, a minute after the first samples or never.
Until then a name does, except for `_count`, which ends histograms' counters and many gauges alike.
That is a counter if its `_sum` or `_bucket` is sent too, or once it has only ever risen.
"""

import logging
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress

import numpy as np
import sqlalchemy as sa

from app.ingest.prometheus.remote_write import COUNTER_SUFFIXES
from store.clock import EARLIEST, SECOND
from store.queue import metric_types
from store.queue.batch import Batch
from store.services import Services
from store.timeseries import series_registry
from workers.runtime.logs import summarize_error

log = logging.getLogger(__name__)

MIN_RISES = 8  # with no fall between; noise does that about once in 300,000 tries
RESET_SHARE = 0.1  # a counter that starts again comes back at less than this of where it was
GAUGE_RECHECK_INTERVAL = (
    10 * SECOND
)  # an entry that marks a gauge as a counter may still be in the queue
NAME_CACHE_TTL = SECOND  # and so how late metadata that went to another process may take effect


@dataclass
class _SeriesTrend:
    """How one series has moved, in the samples that this process saw."""

    time: int = EARLIEST
    value: float | None = None
    rises: int = 0
    largest_rise: float = 0.0
    has_reset: bool = False
    is_counter: bool | None = None

    def update(self, time: int, value: float) -> None:
        if time <= self.time or self.is_counter is False:
            return
        before = value if self.value is None else self.value
        self.time, self.value = time, value
        if value > before:
            self.rises, self.largest_rise = self.rises + 1, max(self.largest_rise, value - before)
            self.is_counter = self.is_counter or self.rises >= MIN_RISES or None
        elif value < before:
            may_be_reset = 0 <= value <= max(RESET_SHARE * before, 2 * self.largest_rise)
            is_wavering = self.has_reset and self.rises < MIN_RISES and not self.is_counter
            if is_wavering or not may_be_reset:
                self.is_counter = False
            self.rises, self.has_reset = 0, True


class CounterClassifier:
    def __init__(self, services: Services) -> None:
        self._services, self._lock = services, threading.Lock()
        self._trends: dict[str, _SeriesTrend] = {}
        self._histograms: set[str] = set()  # as the names of their counts
        self._next_check: dict[str, int] = {}
        self._name_cache: dict[str, dict[str, bool]] = {}  # by source and name
        self._name_cache_time = 0

    def classify_from_cache(
        self, source: str, names: dict[str, str]
    ) -> tuple[set[str], dict[str, str]]:
        """The counters among the names that were settled just now, and what is left to ask."""
        is_fresh = abs(self._services.clock() - self._name_cache_time) < NAME_CACHE_TTL
        settled, distinct = (
            self._name_cache.get(source, {}) if is_fresh else {},
            set(names.values()),
        )

        def keys_of(chosen: set[str]) -> Iterable[str]:
            return compress(names, map(chosen.__contains__, names.values())) if chosen else ()

        left = {key: names[key] for key in keys_of(distinct - settled.keys())}
        return set(keys_of(set(filter(settled.get, distinct)))), left

    def _cache_names(self, source: str, subjects: dict[str, str], known: dict[str, bool]) -> None:
        """Leave out the names whose series must be followed, or have their marks undone."""
        own = {}
        for name, subject in subjects.items():
            is_named = name.endswith(COUNTER_SUFFIXES)
            is_sure = not name.endswith("_count") or subject in known or subject in self._histograms
            if is_sure and (is_counter := known.get(subject, is_named)) >= is_named:
                own[name] = is_counter
        with self._lock:
            if abs((now := self._services.clock()) - self._name_cache_time) >= NAME_CACHE_TTL:
                self._name_cache, self._name_cache_time = {}, now
            new = self._name_cache.get(source, {}) | own  # a copy, for `by_name` takes no lock
            for name in subjects.keys() - own.keys():
                new.pop(name, None)
            self._name_cache[source] = new

    def classify(
        self, source: str, batch: Batch, names: dict[str, str], declared: dict[str, bool]
    ) -> set[str]:
        """Of the keys in `names`. Metadata holds only for the `source` that sent it."""
        redis, most = self._services.queue.redis, self._services.config.max_series
        subjects = {name: f"{source}\n{name}" for name in {*names.values(), *declared}}
        metric_types.save(redis, {subjects[n]: own for n, own in declared.items()}, most)
        named = {name for name in subjects if name.endswith("_count")}
        counts = [key for key, name in names.items() if name in named] if named else []
        known = metric_types.load(redis, [*subjects.values(), *counts])
        if not (any(known.values()) or any(name.endswith(COUNTER_SUFFIXES) for name in subjects)):
            self._cache_names(source, subjects, known)
            return set()
        with self._lock:
            if max(map(len, (self._trends, self._histograms, self._next_check))) > most:
                self._trends, self._histograms, self._next_check = {}, set(), {}
            self._histograms.update(
                f"{subject.rpartition('_')[0]}_count"
                for subject in subjects.values()
                if subject.endswith(("_sum", "_bucket"))
            )
            unsure = {
                key
                for key in counts
                if (own := subjects[names[key]]) not in known and own not in self._histograms
            }
            shown = self._classify_by_trend(batch, unsure - known.keys())
        self._cache_names(source, subjects, known)
        metric_types.save(redis, {key: False for key in shown if shown[key] is False}, most)
        verdicts = {
            key: known.get(key, shown.get(key))
            if key in unsure
            else known.get(subjects[name], name.endswith(COUNTER_SUFFIXES))
            for key, name in names.items()
        }
        self._unmark_counters(
            [
                k
                for k, own in verdicts.items()
                if own is False and names[k].endswith(COUNTER_SUFFIXES)
            ]
        )
        return {key for key, is_counter in verdicts.items() if is_counter}

    def _classify_by_trend(self, batch: Batch, keys: set[str]) -> dict[str, bool | None]:
        if not keys:
            return {}
        courses = {key: self._trends.setdefault(key, _SeriesTrend()) for key in keys}
        rows = np.flatnonzero(batch.belongs_to(keys))
        rows = rows[np.argsort(batch.times[rows], kind="stable")]
        columns = (column[rows].tolist() for column in (batch.codes, batch.times, batch.values))
        for code, time, value in zip(*columns, strict=True):
            courses[batch.keys[code]].update(time, value)
        for key in [key for key, course in courses.items() if course.is_counter is False]:
            del self._trends[key]  # it is remembered for every process
        return {key: course.is_counter for key, course in courses.items()}

    def _unmark_counters(self, gauges: list[str]) -> None:
        """Undo what a name or a long rise made of these before."""
        now, database = self._services.clock(), self._services.database
        if not (due := [key for key in gauges if now >= self._next_check.get(key, now)]):
            return
        self._next_check.update(dict.fromkeys(due, now + GAUGE_RECHECK_INTERVAL))
        try:
            with database.read() as connection:
                marked = [
                    row for row in series_registry.by_keys(connection, due) if row.sent_as_counter
                ]
            for row in marked:
                with database.write() as connection:
                    metric_types.unmark_counter(connection, row)
        except sa.exc.SQLAlchemyError as error:  # ingest goes on without the database
            log.warning("gauges could not be checked: %s", summarize_error(error))
