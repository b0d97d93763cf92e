"""Which priorities a receiver gets by default, and alerts that rise into them."""

import numpy as np
import pytest

from tests.rig.plant import noise, stepping

MAIL, PAGING = "mailto://127.0.0.1:9?from=a@plant.invalid&to=b@plant.invalid", ["medium", "high"]
CONFIGURATION = "/v1/configuration"


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"url": MAIL}, PAGING),
        ({"url": MAIL, "priorities": None}, None),
        ({"url": MAIL, "priorities": ["low"]}, ["low"]),
        ({"url": MAIL, "per": "digest", "at": ["06:00"]}, None),
        ({"url": "http://127.0.0.1:9/", "per": "incident"}, None),
    ],
)
def test_only_pages_to_people_default_to_medium_and_high(simple_plant, fields, expected):
    assert simple_plant.call("POST", "/v1/webhooks", fields)["priorities"] == expected
    simple_plant.call("PUT", CONFIGURATION, {"receivers": [fields | {"name": "from a file"}]})
    assert [item["priorities"] for item in simple_plant.items("/v1/webhooks")] == [expected] * 2


@pytest.mark.parametrize("stored", [None, PAGING])
def test_a_file_that_names_no_priorities_keeps_those_of_an_existing_receiver(simple_plant, stored):
    plant, listed = simple_plant, {"name": "shift", "url": MAIL}
    plant.call("POST", "/v1/webhooks", listed | {"priorities": stored})
    assert plant.call("PUT", CONFIGURATION, {"receivers": [listed]})["changes"] == []
    plant.call("PUT", CONFIGURATION, {"receivers": [listed | {"unit": "site"}]})
    assert plant.get(CONFIGURATION)["receivers"][0]["priorities"] == stored


def feed_until_an_alert(plant, values, start):
    """Return the first alert, and how many of the values have been sent."""
    plant.feed("site/x", values[:start])
    for sent in range(start, len(values), 2):
        if raised := plant.items("/v1/alerts"):
            return raised[0], sent
        plant.feed("site/x", values[sent : sent + 2], sent)
    raise AssertionError("no alert")


def test_a_receiver_of_alerts_is_notified_when_a_drift_rises_into_its_priorities(plant, receiver):
    plant.listen(receiver, priorities=PAGING)
    values = 100 + noise(700) + 0.25 * np.maximum(np.arange(700) - 400, 0)
    alert, sent = feed_until_an_alert(plant, values, 400)
    assert alert["priority"] == "low" and not receiver.messages
    plant.feed("site/x", values[sent:], sent)
    [risen] = (a for a in receiver.alerts_received() if a["id"] == alert["id"])
    assert risen["priority"] in PAGING


@pytest.mark.parametrize("is_sent_elsewhere", [False, True])
@pytest.mark.parametrize("status", ["open", "acknowledged", "resolved"])
def test_a_rise_is_sent_once_even_if_the_alert_is_acknowledged_or_ends_in_the_same_batch(
    plant, receiver, status, is_sent_elsewhere
):
    plant.listen(receiver, "site", priorities=PAGING)
    if is_sent_elsewhere:
        plant.call("POST", "/v1/webhooks", {"url": f"{receiver.url}/all", "unit": "site"})
    plant.call("PATCH", "/v1/units/site", {"priority": "low"})
    values = [*stepping(size=20), *(100 + noise(60))]
    alert, sent = feed_until_an_alert(plant, values, 120)
    if status == "acknowledged":
        plant.call("POST", f"/v1/alerts/{alert['id']}/acknowledge")
    plant.call("PATCH", "/v1/units/site", {"priority": "high"})
    plant.feed("site/x", values[sent : None if status == "resolved" else 160], sent)
    plant.wait(1)
    [risen] = receiver.alerts_received(path="/site")
    assert (risen["id"], risen["priority"]) == (alert["id"], "high")
    assert (risen["status"] == "resolved") == (status == "resolved")
