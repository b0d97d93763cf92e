"""A worker process: every background loop, each on a thread. Any number may run at once."""

import logging
import math
import threading
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from models.detector import arrival_pattern
from models.detector.bank import detect
from models.detector.constants import MEDIUM_WINDOW, REFIT_EVERY_ROWS
from models.detector.filter.history import block_posterior
from models.detector.relations.relation_model import RelationModel
from store.queue.health_board import HealthProblem
from store.services import Services
from store.settings.settings_tree import SettingsTree
from store.string_interner import ByteStrings, StringInterner
from workers.detection import arrival_order, joints, quarantine
from workers.detection.detection_loop import DetectionLoop
from workers.detection.relations.monitor import RelationMonitor
from workers.maintenance import log_compaction, retention
from workers.notify.delivery import dispatcher, grouping, refresh
from workers.notify.escalation import alert_escalation
from workers.notify.incidents import incident_review
from workers.runtime import external_heartbeat, logs
from workers.runtime.search_jobs import SearchJobRunner

log = logging.getLogger(__name__)

# A round costs a transaction a shard however little it holds, so under a trickle they are spaced.
MIN_ROUND_SECONDS = 0.06
STALLED_AFTER_SECONDS = 30.0  # seconds
FAILURES_BEFORE_REPORT = 3  # in a row


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, before any shard waits on them."""
    numbers = np.arange(2)
    detect(numbers, np.zeros(2))
    block_posterior.posterior(np.zeros(MEDIUM_WINDOW), 0.1, 1)
    StringInterner().add([])
    StringInterner().find(ByteStrings.of([]))
    times = np.arange(4 * REFIT_EVERY_ROWS)
    RelationModel([1, 1]).advance([(times, np.sin(times)), (times, np.cos(times))], len(times))
    rows = arrival_order.Arrivals(numbers * 0, numbers, np.zeros(2), numbers, np.ones(2, bool))
    arrival_order.classify(rows, np.full(1, -1), lambda _: ())
    arrival_pattern.record_arrivals(
        np.zeros(1, arrival_pattern.ARRIVAL_PATTERN),
        rows.slots,
        numbers,
        numbers,
        numbers,
        rows.notify,
    )


class Worker:
    def __init__(self, services: Services, stopping: threading.Event) -> None:
        self._services, self._stopping = services, stopping
        self._wake_notifier = threading.Event()
        self._filtering = DetectionLoop(services, self._wake_notifier.set)
        self._delivery = dispatcher.Dispatcher(services, on_sent=self._wake_notifier.set)
        self._relating = RelationMonitor(services, self._filtering.shards, self._wake_notifier.set)
        self._jobs = SearchJobRunner(services)
        self._tree = SettingsTree()
        self._next_balance = 0.0
        self._last_round_at = [-math.inf, -math.inf]  # filtering and notifying

    def run(self) -> None:
        services = self._services
        slow = threading.Timer(
            4, log.info, ["compiling the filter, once; observations will wait for it"]
        )
        slow.start()
        warm_up()
        if slow.finished.is_set():
            log.info("the filter is ready")
        slow.cancel()
        loops: list[tuple[str, Callable[[], None], float]] = [
            ("heartbeat", self._filtering.heartbeat, services.config.lease / 5),
            ("notifying", self._notify, 0),
            ("joint series", partial(joints.update_all, services), 0.5),
            ("relations", self._relate, 0),
            ("jobs", self._jobs.poll, 0.3),
            ("expiry", partial(alert_escalation.expire, services, SettingsTree()), 10),
            ("the outside heartbeat", self._send_heartbeat, services.config.heartbeat_every),
            (
                "shedding",
                log_compaction.LogCompactor(services).compact_if_idle,
                log_compaction.INTERVAL_SECONDS,
            ),
            ("retention", partial(retention.prune, services), 600),
        ]
        threads = [
            threading.Thread(target=self._run_loop, args=loop, daemon=True) for loop in loops
        ]
        for thread in threads:
            thread.start()
        self._run_loop("filtering", self._filter, 0)
        for thread in threads:
            thread.join(2)
        self._delivery.wait(2)
        for step in (self._jobs.stop, self._filtering.stop):
            try:
                step()
            except Exception as error:
                log.warning(
                    "stopped without saving; nothing is lost: %s", logs.summarize_error(error)
                )

    def _run_loop(self, name: str, step: Callable[[], None], pause: float) -> None:
        failures = 0
        while not self._stopping.is_set():
            try:
                step()
            except Exception as error:
                failures += 1
                if not quarantine.is_outage(error):
                    log.exception("%s failed", name)
                elif failures % 30 == 1:
                    log.warning("%s is waiting: %s", name, logs.summarize_error(error))
                if failures >= FAILURES_BEFORE_REPORT:
                    text = f"{name} keeps failing: {logs.summarize_error(error)}"
                    self._services.board.post(name, HealthProblem("loop", text))
                self._stopping.wait(min(0.2 * failures, 1.0) + pause / 10)
            else:
                failures = 0
                self._services.board.clear(name)
                self._stopping.wait(pause)

    def _filter(self) -> None:
        began = time.monotonic()
        if began >= self._next_balance:
            is_holding = self._filtering.balance()
            self._filtering.run_periodic_checks()
            self._next_balance = began + (0.5 if is_holding else 0.05)
        has_worked = self._filtering.work(0.2)
        self._last_round_at[0] = time.monotonic()
        if has_worked:
            time.sleep(max(began + MIN_ROUND_SECONDS - time.monotonic(), 0))

    def _send_heartbeat(self) -> None:
        """A loop that hangs raises nothing, so the two that matter must have come round lately."""
        external_heartbeat.send_if_healthy(
            self._services,
            lambda: time.monotonic() - min(self._last_round_at) < STALLED_AFTER_SECONDS,
        )

    def _relate(self) -> None:
        self._stopping.wait(self._relating.step())

    def _notify(self) -> None:
        self._wake_notifier.wait(0.2)
        self._wake_notifier.clear()
        alert_escalation.escalate(self._services, self._tree)
        incident_review.review_due(self._services, self._tree)
        grouping.create_deliveries(self._services)
        refresh.queue_refreshes(self._services)
        self._delivery.dispatch()
        self._last_round_at[1] = time.monotonic()
