"""Receivers that are on duty only in some hours. The clock starts at midnight UTC, a Monday."""

import pytest

from store.clock import SECOND
from tests.rig.stored_alerts import store_alerts

KEY = "site/kiln/heat"
DAY_SHIFT, NIGHT_SHIFT = {"start": "06:00", "end": "18:00"}, {"start": "18:00", "end": "06:00"}


@pytest.fixture(params=["alert", "incident"])
def add(request, plant, receiver):
    settings = {"escalate_after": 1e6, "expire_after": 1e7, "remind_after": 0}
    plant.call("PATCH", "/v1/units/", settings)

    def add(name, unit, hours=None):
        body = {"url": f"{receiver.url}/{name}", "unit": unit, "per": request.param, "hours": hours}
        return f"/v1/webhooks/{plant.call('POST', '/v1/webhooks', body)['id']}"

    return add


def news(receiver):
    """Who got what since the last call."""
    messages, receiver.messages = receiver.messages, []
    verbs = [message.json["type"].split(".")[1].replace("opened", "raised") for message in messages]
    return sorted(f"{m.path[1:]} {verb}" for m, verb in zip(messages, verbs, strict=True))


def test_the_shift_on_duty_is_paged_and_the_next_gets_what_is_still_open(plant, receiver, add):
    day = add("day", "site", DAY_SHIFT)
    add("night", "site", NIGHT_SHIFT)
    ids = store_alerts(plant, {KEY: "high", "site/mill/speed": "high"})
    plant.call("POST", f"/v1/alerts/{ids['site/mill/speed']}/resolve")
    plant.wait(6 * 3600 - 1)
    assert set(news(receiver)) == {"night raised", "night resolved"}
    assert not plant.get(day)["on_duty"]
    plant.crash()
    plant.wait(1)
    assert "mill" not in receiver.messages[0].body.decode() and news(receiver) == ["day raised"]
    plant.call("POST", f"/v1/alerts/{ids[KEY]}/resolve")
    plant.wait(60)
    assert news(receiver) == ["day resolved"]
    plant.wait(12 * 3600)
    assert news(receiver) == ["night resolved"]


def test_a_level_with_nobody_on_duty_is_passed_by_at_once(plant, receiver, add):
    add("day", "site/kiln", DAY_SHIFT)
    add("manager", "site")
    store_alerts(plant, {KEY: "high"})
    assert news(receiver) == ["manager raised"]
    plant.wait(6 * 3600)
    assert news(receiver) == ["day raised"]


def test_what_a_shift_leaves_unacknowledged_goes_to_the_next_level(plant, receiver, add):
    add("night", "site/kiln", NIGHT_SHIFT)
    add("manager", "site")
    store_alerts(plant, {KEY: "high"})
    assert news(receiver) == ["night raised"]
    plant.wait(6 * 3600)
    assert news(receiver) == ["manager raised"]


def test_with_nobody_on_duty_the_page_waits_for_the_days_and_time_zone_given(plant, receiver, add):
    plant.call("PATCH", "/v1/units/site", {"timezone": "Asia/Tokyo"})
    add("office", "site", DAY_SHIFT | {"days": ["wed"]})
    store_alerts(plant, {KEY: "high"})
    plant.wait(45 * 3600 - 1)
    assert news(receiver) == []
    plant.wait(1)
    assert news(receiver) == ["office raised"]


def test_removing_the_hours_sends_what_is_open(plant, receiver, add):
    day = add("day", "site", DAY_SHIFT)
    store_alerts(plant, {KEY: "high"})
    assert plant.call("PATCH", day, {"hours": None})["on_duty"]
    plant.settle()
    assert news(receiver) == ["day raised"]


def test_an_alert_that_is_stored_just_after_the_handover_reaches_the_new_shift(
    plant, receiver, add
):
    add("day", "site", DAY_SHIFT)
    plant.wait(6 * 3600)
    plant.now -= SECOND  # its transaction read the clock, and then waited for the handover's lock
    store_alerts(plant, {KEY: "high"})
    plant.wait(2)
    assert news(receiver) == ["day raised"]


def test_alertmanager_is_not_refreshed_outside_its_hours(simple_plant, receiver):
    simple_plant.listen(receiver, format="alertmanager", hours=NIGHT_SHIFT)
    store_alerts(simple_plant, {KEY: "high"})
    receiver.messages.clear()
    simple_plant.wait(6 * 3600)
    assert not receiver.messages
    simple_plant.wait(12 * 3600)
    assert KEY in receiver.messages[0].body.decode()
