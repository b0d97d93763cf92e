"""Prometheus metrics. Ingest is counted by each API process; the rest is read when scraped."""

from collections.abc import Iterator

import sqlalchemy as sa
from prometheus_client import CollectorRegistry, Counter, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.services import status as health
from store.db import tables
from store.queue import shards
from store.services import Services
from workers.runtime.health_checks import CAUSES


class Metrics(Collector):
    def __init__(self, services: Services) -> None:
        self._services = services
        self.registry = registry = CollectorRegistry(auto_describe=False)
        self.accepted = Counter(
            "algedonic_observations_accepted",
            "Observations queued",
            ["protocol"],
            registry=registry,
        )
        self.rejected = Counter(
            "algedonic_observations_rejected", "Observations refused", ["reason"], registry=registry
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        status = health.service_status(self._services)
        for name in shards.COUNTERS:
            text = f"Observations {name} by the workers"
            yield CounterMetricFamily(f"algedonic_observations_{name}", text, status[name])
        a = tables.alerts.c
        with self._services.database.read() as connection:
            series = connection.scalar(sa.select(sa.func.count()).select_from(tables.series))
            by_state = sa.select(a.kind, a.status, sa.func.count()).group_by(a.kind, a.status)
            counts = connection.execute(by_state).all()
        for name, text, value in (
            ("queue_up", "Whether the queue answers", status["queued"] is not None),
            ("queued_observations", "Observations waiting", status["queued"] or 0),
            ("queue_lag_seconds", "How long the oldest has waited", status["lag"]),
            ("set_aside_observations", "Observations that failed", status["set_aside"]),
            ("held_observations", "Observations waiting for their machine's state", status["held"]),
            (
                "unexamined_observations",
                "Late observations yet to be examined",
                status["unexamined"],
            ),
            ("workers", "Live workers", len(status["workers"])),
            ("series", "Series", series),
        ):
            yield GaugeMetricFamily(f"algedonic_{name}", text, value)
        alerts = GaugeMetricFamily("algedonic_alerts", "Stored alerts", labels=["kind", "status"])
        for kind, state, count in counts:
            alerts.add_metric([kind, state], count)
        deliveries = GaugeMetricFamily("algedonic_deliveries", "Stored messages", labels=["status"])
        for state, count in status["outbox"].items():
            deliveries.add_metric([state], count)
        text = "Things that keep the service from watching or telling"
        troubles = GaugeMetricFamily("algedonic_troubles", text, labels=["cause"])
        for cause in CAUSES:
            troubles.add_metric([cause], sum(t["cause"] == cause for t in status["troubles"]))
        yield from (alerts, deliveries, troubles)
