"""The Prometheus metrics at /metrics."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Counter, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.services.status import service_status
from store.alerts import alert_counts
from store.queue import shards
from store.services import Services
from store.timeseries import series_registry
from workers.runtime.health_checks import CAUSES


class Metrics(Collector):
    """Each API process counts its own ingest. All other metrics are read at each scrape."""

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
            "algedonic_observations_rejected",
            "Observations rejected",
            ["reason"],
            registry=registry,
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        status: Mapping[str, Any] = service_status(self._services)
        for name in shards.COUNTERS:
            text = f"Observations that the workers counted as {name}"
            yield CounterMetricFamily(f"algedonic_observations_{name}", text, status[name])
        with self._services.database.read() as connection:
            series_count = series_registry.count(connection)
            alert_groups = alert_counts.by_kind_and_status(connection)
        for name, text, value in (
            ("queue_up", "Whether the queue is reachable", status["queued"] is not None),
            ("queued_observations", "Observations in the queue", status["queued"] or 0),
            ("queue_lag_seconds", "Age of the oldest entry in the queue", status["lag"]),
            ("set_aside_observations", "Observations that failed", status["set_aside"]),
            ("held_observations", "Observations waiting for a run state", status["held"]),
            ("unexamined_observations", "Late observations not yet checked", status["unexamined"]),
            ("workers", "Live workers", len(status["workers"])),
            ("series", "Series", series_count),
        ):
            yield GaugeMetricFamily(f"algedonic_{name}", text, value)

        alerts = GaugeMetricFamily("algedonic_alerts", "Stored alerts", labels=["kind", "status"])
        for kind, alert_status, count in alert_groups:
            alerts.add_metric([kind, alert_status], count)
        yield alerts

        deliveries = GaugeMetricFamily("algedonic_deliveries", "Stored messages", labels=["status"])
        for delivery_status, count in status["outbox"].items():
            deliveries.add_metric([delivery_status], count)
        yield deliveries

        text = "Health problems that stop the service from detecting or notifying"
        problems = GaugeMetricFamily("algedonic_troubles", text, labels=["cause"])
        for cause in CAUSES:
            problems.add_metric([cause], sum(each["cause"] == cause for each in status["troubles"]))
        yield problems
