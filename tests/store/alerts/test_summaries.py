"""The sentences that people receive."""

import pytest

from models.detector.rules.reporting import compare_with_history
from store.alerts.summaries import AlertSummary, incident_sentence
from store.clock import MINUTE

MATCHED_ONCE = compare_with_history(1.0, 1.0, 40 * 3600, "its largest move")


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
