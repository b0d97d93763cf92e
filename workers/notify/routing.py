"""Which webhooks are notified of an alert or incident, at each level of escalation.

An escalation level is a unit that has at least one enabled webhook that accepts the priority.
"""

from collections.abc import Iterable

from store.db.database import Row
from store.paths import is_within, path_and_ancestors


def accepts_priority(webhook: Row, priority: str) -> bool:
    return not webhook.priorities or priority in webhook.priorities


def escalation_levels(
    webhooks_by_unit: dict[str, list[Row]], path: str, priority: str
) -> dict[str, list[Row]]:
    """The levels from `path` up to the root, nearest first, each with the webhooks to notify."""
    levels = {}
    for unit in path_and_ancestors(path):
        webhooks = webhooks_by_unit.get(unit, ())
        if accepting := [webhook for webhook in webhooks if accepts_priority(webhook, priority)]:
            levels[unit] = accepting
    return levels


def levels_above(units: Iterable[str], reached: str | None) -> list[str]:
    """The levels in `units` above the one already `reached`; all of them if that is None."""
    return [unit for unit in units if reached is None or not is_within(unit, reached)]
