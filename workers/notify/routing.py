from collections.abc import Iterable

from store.db.database import Row
from store.paths import is_within, path_and_ancestors


def accepts_priority(webhook: Row, priority: str) -> bool:
    return not webhook.priorities or priority in webhook.priorities


def escalation_levels(
    webhooks_by_unit: dict[str, list[Row]], path: str, priority: str
) -> dict[str, list[Row]]:
    """The units from `path` upward at which this priority is heard, with those who hear it."""
    rungs = (
        (u, [w for w in webhooks_by_unit.get(u, ()) if accepts_priority(w, priority)])
        for u in path_and_ancestors(path)
    )
    return {unit: hearing for unit, hearing in rungs if hearing}


def levels_above(units: Iterable[str], reached: str | None) -> list[str]:
    """Those of a ladder's units that have yet to be reached."""
    return [unit for unit in units if reached is None or not is_within(unit, reached)]
