"""Which webhooks are notified of an alert or incident, at each level of escalation.

An escalation level is a unit that has an enabled webhook that is on duty and accepts the priority.
"""

from collections.abc import Iterable

from store.alerts import schedules
from store.db.database import Connection, Row
from store.paths import is_within, path_and_ancestors
from store.settings import webhooks


def is_on_duty(webhook: Row, now: int) -> bool:
    """Whether the time is within the webhook's `hours`.

    A transaction may have read `now` just before another one handled a change of shift. It must use
    the later time, because that handover did not see its alerts.
    """
    return schedules.is_within(webhook.hours, max(now, webhook.handled_at or now))


def on_duty_by_unit(connection: Connection, per: str, now: int) -> dict[str, list[Row]]:
    """The enabled webhooks with this `per` that are on duty, grouped by unit."""
    return {
        unit: [webhook for webhook in enabled if is_on_duty(webhook, now)]
        for unit, enabled in webhooks.enabled_by_unit(connection, per).items()
    }


def off_duty_ids(connection: Connection, now: int) -> list[str]:
    return [row.id for row in webhooks.with_hours(connection) if not is_on_duty(row, now)]


def accepts_priority(webhook: Row, priority: str) -> bool:
    return not webhook.priorities or priority in webhook.priorities


def escalation_levels(
    webhooks_by_unit: dict[str, list[Row]], path: str, priority: str
) -> dict[str, list[Row]]:
    """The levels from `path` up to the root, nearest first, each with the webhooks to notify."""
    levels = {}
    for unit in path_and_ancestors(path):
        of_unit = webhooks_by_unit.get(unit, ())
        if accepting := [webhook for webhook in of_unit if accepts_priority(webhook, priority)]:
            levels[unit] = accepting
    return levels


def levels_above(units: Iterable[str], reached: str | None) -> list[str]:
    """The levels in `units` above the one already `reached`; all of them if that is None."""
    return [unit for unit in units if reached is None or not is_within(unit, reached)]
