"""The escalation policy, which alerts and incidents share. It reads and writes no database.

The *levels* of an alert or incident are the units above it that have a webhook for its priority,
nearest first.

1. The nearest level is notified at once.
2. If nobody acknowledges within `escalate_after`, the next level is notified. The first wait is the
   series' setting. Each later wait is the setting of the unit that was just notified.
3. If none of the notified levels has a webhook any more, the next level is notified at once.
4. At the top level, a reminder follows after `remind_after`. Each wait is twice the previous one,
   up to a day.
5. Good news is sent to the nearest level only, with no reminders.
6. A silence pauses all of this.

Alerts and incidents use the answers differently in two ways. An alert's reminder goes to the top
level only, while an incident's is an update to every level reached. And when a level is added above
the top, an alert escalates at once, while an incident starts a new wait.

>>> escalation = Escalation({"site/kiln": ["operator"], "site": ["manager"]}).advance()
>>> escalation.reached, escalation.recipients, escalation.can_escalate
('site/kiln', ['operator'], True)
>>> escalation = escalation.advance()
>>> escalation.reached, escalation.recipients, escalation.needs_reminders
('site', ['operator', 'manager'], True)
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from store.alerts.incidents import incident_view
from store.alerts.records import AlertRow, IncidentRow
from store.clock import DAY, SECOND
from store.db.database import Row
from store.settings.settings_tree import SettingsTree
from workers.notify import routing

SILENCE_RECHECK_INTERVAL = 60 * SECOND


class Escalation(NamedTuple):
    """How far one alert or incident has been escalated, and what the policy does next."""

    levels: Mapping[str, Sequence[Row]]  # each level's webhooks, nearest level first
    reached: str | None = None  # the highest unit notified so far; "" is the root
    escalations: int = 0  # how many levels were notified after the first
    is_good_news: bool = False

    @classmethod
    def of_alert(cls, alert: AlertRow, webhooks_by_unit: dict[str, list[Row]]) -> "Escalation":
        levels = routing.escalation_levels(webhooks_by_unit, alert.series, alert.priority)
        return cls(levels, alert.reached, alert.escalations, alert.tone == "pleasure")

    @classmethod
    def of_incident(
        cls,
        incident: IncidentRow,
        alert_rows: Sequence[AlertRow],
        webhooks_by_unit: dict[str, list[Row]],
        is_urgent: bool = True,
    ) -> "Escalation":
        """`is_urgent` is False if only low alerts need attention, whatever the others were."""
        priority = incident_view.priority_of(alert_rows) if is_urgent else "low"
        levels = routing.escalation_levels(webhooks_by_unit, incident.unit, priority)
        is_good_news = incident_view.tone_of(alert_rows) == "pleasure"
        return cls(levels, incident.reached, incident.escalations or 0, is_good_news)

    @property
    def next_level(self) -> str | None:
        """The nearest level that has not been notified, or None if there is none."""
        above = routing.levels_above(self.levels, self.reached)
        return above[0] if above else None

    @property
    def recipients(self) -> list[Row]:
        """The webhooks of all the levels that have been reached."""
        above = routing.levels_above(self.levels, self.reached)
        return [
            webhook for unit in self.levels if unit not in above for webhook in self.levels[unit]
        ]

    @property
    def can_escalate(self) -> bool:
        """Whether a higher level will be notified if nobody acknowledges."""
        return self.next_level is not None and not self.is_good_news

    @property
    def is_at_top(self) -> bool:
        return self.reached is not None and self.next_level is None

    @property
    def needs_reminders(self) -> bool:
        return self.is_at_top and not self.is_good_news

    @property
    def top_level_webhooks(self) -> Sequence[Row]:
        """The webhooks of the highest level, or none if that level has not been reached."""
        return list(self.levels.values())[-1] if self.levels and self.is_at_top else []

    @property
    def event(self) -> str:
        """The timeline event for having reached the current level."""
        return "escalated" if self.escalations else "notified"

    def is_due(self, deadline: int | None, now: int) -> bool:
        """Whether to notify the next level now: the wait is over, or nobody can respond."""
        if self.next_level is None:
            return False
        return not self.recipients or (deadline is not None and deadline <= now)

    def advance(self) -> "Escalation":
        """The state after notifying `next_level`, which must exist."""
        escalations = 0 if self.reached is None else self.escalations + 1
        return Escalation(self.levels, self.next_level, escalations, self.is_good_news)

    def next_deadline(self, tree: SettingsTree, series: Iterable[str], now: int) -> int | None:
        """When to escalate if the wait starts now, or None for never.

        If several series are involved, the shortest of their waits applies.
        """
        if not self.can_escalate:
            return None
        if self.escalations and self.reached is not None:
            seconds = tree.effective("unit", self.reached)["escalate_after"]
        else:
            seconds = min(tree.effective("series", key)["escalate_after"] for key in series)
        return now + round(seconds * SECOND)

    def next_reminder(
        self, tree: SettingsTree, series: Iterable[str], reminders: int, now: int
    ) -> int | None:
        """When to remind if the wait starts now, or None for never. The shortest wait applies."""
        if not self.needs_reminders:
            return None
        times = (next_reminder_time(tree, key, reminders, now) for key in series)
        return min(filter(None, times), default=None)


def next_reminder_time(tree: SettingsTree, series: str, reminders: int, now: int) -> int | None:
    """When to remind, after `reminders` earlier reminders. None if reminders are turned off.

    The wait doubles each time, because people mute a monitor that reminds them too often.
    """
    first_wait = round(tree.effective("series", series)["remind_after"] * SECOND)
    if not first_wait:
        return None
    doubled = first_wait << min(reminders, 40)
    return now + max(min(doubled, DAY), first_wait)


def silence_recheck_time(silenced_until: int, now: int) -> int:
    """When to look at a silenced alert or incident again. The silence may end early."""
    return min(silenced_until, now + SILENCE_RECHECK_INTERVAL)
