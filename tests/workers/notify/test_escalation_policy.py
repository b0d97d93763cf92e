"""The escalation policy, without a database. Each case runs for an alert and for an incident."""

from types import SimpleNamespace

import pytest

from store.clock import DAY, HOUR, SECOND
from workers.notify.escalation.policy import Escalation, next_reminder_time, silence_recheck_time

NOW = 1000 * SECOND
SERIES = "site/kiln/heat"
ALL_LEVELS = ("site/kiln", "site", "")


class Settings:
    """Stands in for a `SettingsTree`. Each path has its own wait, so a result shows its source."""

    def __init__(self, remind_after=3600):
        self.remind_after = remind_after

    def effective(self, scope, path):
        waits = {
            "series": {SERIES: 10, "site/kiln/fuel": 5},
            "unit": {"site/kiln": 20, "site": 30, "": 40},
        }
        return {"escalate_after": waits[scope][path], "remind_after": self.remind_after}


@pytest.fixture(params=["alert", "incident"])
def make_escalation(request):
    def make(units, reached=None, escalations=0, tone="pain", only_high=()):
        webhooks = {
            unit: [SimpleNamespace(unit=unit, priorities=["high"] if unit in only_high else None)]
            for unit in units
        }
        state = {"reached": reached, "escalations": escalations}
        facts = {"series": SERIES, "priority": "medium", "tone": tone, "resolution": None}
        if request.param == "alert":
            return Escalation.of_alert(SimpleNamespace(**facts, **state), webhooks)
        incident = SimpleNamespace(unit="site/kiln", **state)
        return Escalation.of_incident(incident, [SimpleNamespace(**facts)], webhooks)

    return make


def seconds_until(time):
    return None if time is None else (time - NOW) / SECOND


@pytest.mark.parametrize(
    ("units", "state", "level", "event", "escalates_in", "reminds_in"),
    [
        # The first wait is the series' setting, and later waits are the notified unit's.
        (ALL_LEVELS, {}, "site/kiln", "notified", 10, None),
        (ALL_LEVELS, {"reached": "site/kiln"}, "site", "escalated", 30, None),
        (ALL_LEVELS, {"reached": "site", "escalations": 1}, "", "escalated", None, 3600),
        # Units with no webhook for this priority, and units beside the series, are skipped.
        (("site", "", "site/mill"), {}, "site", "notified", 10, None),
        (ALL_LEVELS, {"only_high": ["site/kiln", ""]}, "site", "notified", None, 3600),
        # Good news neither escalates nor causes reminders.
        (ALL_LEVELS, {"tone": "pleasure"}, "site/kiln", "notified", None, None),
        (("",), {"tone": "pleasure"}, "", "notified", None, None),
    ],
)
def test_the_next_level_and_the_deadlines_that_follow(
    make_escalation, units, state, level, event, escalates_in, reminds_in
):
    escalation = make_escalation(units, **state).advance()
    assert (escalation.reached, escalation.event) == (level, event)
    assert seconds_until(escalation.next_deadline(Settings(), [SERIES], NOW)) == escalates_in
    assert seconds_until(escalation.next_reminder(Settings(), [SERIES], 0, NOW)) == reminds_in


@pytest.mark.parametrize(
    ("units", "reached", "deadline", "is_due"),
    [
        (ALL_LEVELS, None, None, True),  # nobody has been notified yet
        (ALL_LEVELS, "site/kiln", NOW + 1, False),
        (ALL_LEVELS, "site/kiln", NOW, True),
        (ALL_LEVELS, "site/kiln", None, False),
        (("site", ""), "site/kiln", NOW + 1, True),  # the notified level has lost its webhook
        (("site/kiln", ""), "site", NOW + 1, False),  # a lower level still has one
        (ALL_LEVELS, "", NOW, False),  # there is no higher level
        ((), None, NOW, False),
    ],
)
def test_when_escalation_is_due(make_escalation, units, reached, deadline, is_due):
    assert make_escalation(units, reached).is_due(deadline, NOW) is is_due


@pytest.mark.parametrize(
    ("reached", "recipients", "top_level"),
    [(None, [], []), ("site", ["site/kiln", "site"], []), ("", ["site/kiln", "site", ""], [""])],
)
def test_only_levels_that_were_reached_get_messages(
    make_escalation, reached, recipients, top_level
):
    escalation = make_escalation(ALL_LEVELS, reached)
    assert [webhook.unit for webhook in escalation.recipients] == recipients
    assert [webhook.unit for webhook in escalation.top_level_webhooks] == top_level


def test_the_series_with_the_shortest_wait_decides(make_escalation):
    escalation = make_escalation(ALL_LEVELS, "site/kiln")
    assert seconds_until(escalation.next_deadline(Settings(), [SERIES, "site/kiln/fuel"], NOW)) == 5


@pytest.mark.parametrize(
    ("remind_after", "reminders", "wait"),
    [
        (3600, 0, HOUR),
        (3600, 3, 8 * HOUR),
        (3600, 5, DAY),
        (3600, 10_000, DAY),
        (2 * 86400, 3, 2 * DAY),  # a first wait of more than a day is kept
        (0, 0, None),
    ],
)
def test_the_wait_between_reminders_doubles_up_to_a_day(remind_after, reminders, wait):
    time = next_reminder_time(Settings(remind_after), SERIES, reminders, NOW)
    assert time == (None if wait is None else NOW + wait)


@pytest.mark.parametrize(("ends_in", "rechecks_in"), [(5, 5), (3600, 60)])
def test_a_silence_is_rechecked_at_its_end_or_after_a_minute(ends_in, rechecks_in):
    assert seconds_until(silence_recheck_time(NOW + ends_in * SECOND, NOW)) == rechecks_in
