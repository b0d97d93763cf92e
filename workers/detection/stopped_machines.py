"""Dropping the `no_data` alerts of series whose machine is off or has only just started."""

from collections.abc import Sequence

import numpy as np

from models.detector.active_when import RunStateRule
from store.alerts.records import NewAlert
from store.clock import LATEST, SECOND
from store.services import Services
from store.settings.effective_settings import active_when_of
from store.settings.settings_tree import SettingsTree
from store.timeseries import run_states

START_UP_INTERVALS = 5  # a series may send nothing for this long after its machine has started


def without_stopped_machines(
    services: Services, tree: SettingsTree, silent: Sequence[NewAlert]
) -> list[NewAlert]:
    """Keep the `no_data` alerts that `active_when` does not explain."""
    rules = [active_when_of(tree.effective("series", alert["series"])) for alert in silent]
    spans: dict[RunStateRule, tuple[int, int]] = {}
    for alert, rule in zip(silent, rules, strict=True):
        if rule:
            first, _ = spans.get(rule, (LATEST, LATEST))
            spans[rule] = (min(_must_be_on_since(alert), first), LATEST)
    states = run_states.read_spans(services, spans) if spans else {}

    def is_running(alert: NewAlert, rule: RunStateRule) -> bool:
        times = np.array([_must_be_on_since(alert), alert["detected_at"], LATEST])
        return bool(rule.was_on(states[rule], times).all())

    pairs = zip(silent, rules, strict=True)
    return [alert for alert, rule in pairs if not rule or is_running(alert, rule)]


def _must_be_on_since(alert: NewAlert) -> int:
    return alert["detected_at"] - round(START_UP_INTERVALS * alert["interval"] * SECOND)
