"""What the routes of one API process share."""

import asyncio
from copy import copy

import sqlalchemy as sa

from app.ingest.compiled_readers import CompiledReaders
from app.ingest.intake import Intake
from app.ingest.prometheus.counter_classifier import CounterClassifier
from app.services.metrics import Metrics
from app.services.process_pool import ProcessPool
from app.services.unit_tree import UnitTree
from store.services import Services
from store.settings.settings_tree import SettingsTree


class Context:
    def __init__(self, services: Services) -> None:
        config = services.config
        self.services, self.config, self.clock = services, config, services.clock
        self.read, self.write = services.database.read, services.database.write
        self.history, self.public_url = services.history, services.public_url
        self.metrics, self.unit_tree, self._settings_tree = (
            Metrics(services),
            UnitTree(),
            SettingsTree(),
        )
        self.fast_parsers = CompiledReaders(config)
        self.intake = Intake(services, self.metrics, self.fast_parsers.partition_by_shard)
        self.counter_classifier = CounterClassifier(services)
        self.parse_semaphore = asyncio.Semaphore(
            2
        )  # large bodies at once, which bounds their memory
        self.process_pool = ProcessPool(config.forecast_processes, config.forecast_timeout)
        self.influx_keys, self.prometheus_keys = (
            self.fast_parsers.influx_keys,
            self.fast_parsers.prometheus_keys,
        )

    def settings(self, connection: sa.Connection) -> SettingsTree:
        """The settings as this transaction sees them; other requests' threads cannot alter it."""
        self._settings_tree = tree = copy(self._settings_tree).refresh(connection)
        return tree
