from store.clock import DAY, SECOND
from store.settings.settings_tree import SettingsTree

SILENCE_RECHECK_INTERVAL = 60 * SECOND


def next_reminder_time(tree: SettingsTree, series: str, reminders: int, now: int) -> int | None:
    """Each wait is twice the last, up to a day: a nag gets a monitor muted."""
    first = round(tree.effective("series", series)["remind_after"] * SECOND)
    return now + max(min(first << min(reminders, 40), DAY), first) if first else None
