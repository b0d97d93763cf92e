"""The sentences that people receive."""

import pytest

from store.alerts.summaries import AlertSummary, incident_sentence
from store.clock import MINUTE

MATCHED_ONCE = "matched only once in 40 hours"  # as earlier releases stored it


def change(kind="step", series="kiln/heat", minute=0, **facts):
    return AlertSummary(series, kind, minute * MINUTE, 10.0, 20.0, 60.0, 1.0, **facts)


@pytest.mark.parametrize(
    ("kind", "unusual", "ending"),
    [
        ("step", "twice its largest move in 3 days", "That is twice its largest move in 3 days."),
        ("step", MATCHED_ONCE, "It has moved this far only once in the last 40 hours."),
        ("noise", "matched only once in 2 days", "been this erratic only once in the last 2 days."),
        ("no_data", None, "; it usually reports every minute."),
    ],
)
def test_an_alert_says_how_unusual_it_is(kind, unusual, ending):
    assert change(kind, unusual=unusual).sentence().endswith(ending)


@pytest.mark.parametrize(
    ("followers", "text"),
    [
        ([change("noise", minute=5)], "it became erratic 5 minutes later."),
        (
            [change(minute=2), *(change(series=f"kiln/s{i}", minute=3 * i) for i in (1, 2, 3))],
            "s1 stepped up 3 minutes later, s2 stepped up 6 minutes later, "
            "and 1 more series followed within 9 minutes.",
        ),
        (
            [change("slope", "kiln/fuel", limit=50.0, reaches_at=3 * MINUTE)],
            "fuel turned upward at the same time. At this rate fuel will reach its high limit "
            "of 50 at about 1970-01-01T00:03:00Z, 3 minutes after it began.",
        ),
    ],
)
def test_an_incident_says_what_followed_its_first_change(followers, text):
    assert incident_sentence([change(), *followers]).partition(". Then ")[2] == text


RISE = {"from_level": -20.2, "to_level": -10.4, "rise": 9.8, "seconds": 8640.0}


@pytest.mark.parametrize(
    ("kind", "facts", "text"),
    [
        (
            "slope",
            {"measured": RISE, "units": "°C"},
            "rose from -20.2 to -10.4 °C in the 2.4 hours after {T}, about 4.1 °C per hour",
        ),
        (
            "slope",
            {"measured": RISE | {"earlier_rate": -0.1}, "row": 7},
            "rose from -20.2 to -10.4 in the 144 rows after row 7, about 0.068 per row, "
            "after falling by 6 per row",
        ),
        (
            "slope",
            {"measured": RISE, "limit": 0.0, "reaches_at": MINUTE},
            "rose from -20.2 to -10.4 in the 2.4 hours after {T}, about 4.1 per hour, "
            "and was then rising by 20 per minute",
        ),
        (
            "step",
            {"measured": {"to_level": 0.0, "expected": 80.0, "seconds": 600.0}},
            "went below its forecast at {T}; 10 minutes later it read 0 where 80 was expected",
        ),
        ("slope", {}, "changed slope from 10 to 20 per minute at {T}"),
        (
            "relation",
            {"related": ["wind"], "measured": {"expected": 1500.0}},
            "stopped following wind at {T}, reading 20 where 1,500 was expected",
        ),
        (
            "relation",
            {"related": ["wind"], "before": 20.0},
            "stopped following wind at {T}, reading 20",
        ),
        ("frozen", {"after": 6284120.0}, "has stayed at 6,284,120 since {T}"),
        (
            "frozen",
            {"after": 2.01345, "measured": {"low": 1.8, "high": 2.2}},
            "has stayed near 2.01 since {T}",
        ),
    ],
)
def test_an_alert_says_what_the_readings_showed_or_else_its_estimates(kind, facts, text):
    assert change(kind)._replace(**facts).describe_change() == text.format(T="1970-01-01T00:00:00Z")
