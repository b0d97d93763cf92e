"""Digests, in the whole service. The clock starts at midnight UTC on a Monday."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from store.alerts import alerts, digests
from store.alerts.incidents import incidents
from store.clock import HOUR, SECOND, from_rfc3339, rfc3339
from tests.rig.plant import noise, stepping
from tests.rig.stored_alerts import store_alerts
from workers.notify import timetable

SHIFTS = {"per": "digest", "at": ["06:00", "18:00"]}
SECTIONS = ("new", "open", "ended")


def received(receiver):
    bodies = [message.json for message in receiver.messages if message.status < 300]
    return [body["data"]["digest"] for body in bodies if body["type"] == "digest"]


def series_in(digest):
    return [[entry["series"][0] for entry in digest[name]["items"]] for name in SECTIONS]


def hours(plant, count):
    plant.wait(count * 3600)


@pytest.fixture
def lasting(plant):
    """No alert expires."""
    plant.call("PATCH", "/v1/units/", {"expire_after": 1e7})
    return plant


def test_a_digest_has_what_is_new_open_and_ended_worst_first_however_quiet(lasting, receiver):
    plant = lasting
    plant.listen(receiver, "site", **SHIFTS)
    plant.call("POST", "/v1/silences", {"unit": "site/b", "duration": 86400})
    wanted = {"site/a/x": "low", "site/b/x": "high", "site/c/d/x": "medium", "sitemap/x": "high"}
    ids = store_alerts(plant, wanted)
    store_alerts(plant, {"site/backfill/x": "high"}, notify=False)
    plant.call("POST", f"/v1/alerts/{ids['site/c/d/x']}/acknowledge", {"by": "Ana"})
    plant.wait(6 * 3600 - 1)
    assert not receiver.messages
    plant.wait(1)
    [first] = received(receiver)
    assert series_in(first) == [["site/b/x", "site/c/d/x", "site/a/x"], [], []]
    silenced, acknowledged, _ = first["new"]["items"]
    assert silenced["silenced"] and acknowledged["acknowledged_by"] == "Ana"

    brief = store_alerts(plant, {"site/brief/x": "low", "site/e/x": "low"})["site/brief/x"]
    for alert_id in (brief, ids["site/b/x"]):
        plant.call("POST", f"/v1/alerts/{alert_id}/resolve")
    hours(plant, 12)
    hours(plant, 12)
    _, second, third = received(receiver)
    assert series_in(second) == [
        ["site/e/x"],
        ["site/c/d/x", "site/a/x"],
        ["site/b/x", "site/brief/x"],
    ]
    assert [third[name]["total"] for name in SECTIONS] == [0, 3, 0]
    assert (second["since"], second["until"]) == (first["until"], third["since"])
    assert len(receiver.messages) == 3
    logged = plant.get(f"/v1/deliveries/{plant.items('/v1/deliveries')[0]['id']}")
    assert logged["digest"]["open"] == third["open"]


def test_a_fault_that_came_and_went_is_one_ended_alert(simple_plant, receiver):
    simple_plant.listen(receiver, **SHIFTS)
    simple_plant.feed("a/x", [*stepping(size=20), *(100 + noise(60))])
    simple_plant.call("PATCH", "/v1/units/", {"no_data": False})
    hours(simple_plant, 6)
    [entry] = received(receiver)[0]["ended"]["items"]
    assert (entry["resolution"], entry["alert_count"]) == ("returned", 1)


def test_a_digest_is_no_level_of_escalation_and_does_not_cover_a_paused_webhook(plant, receiver):
    plant.listen(receiver, "site/kiln", **SHIFTS)
    pager = plant.listen(receiver, "site/kiln/burner")
    plant.listen(receiver, "site", per="incident")
    store_alerts(plant, {"site/kiln/heat": "high"})
    assert [message.path for message in receiver.messages] == ["/site"]
    plant.call("DELETE", f"/v1/webhooks/{plant.items('/v1/webhooks')[0]['id']}")
    plant.call("PATCH", f"/v1/webhooks/{pager['id']}", {"enabled": False})
    store_alerts(plant, {"site/kiln/burner/gas": "high"})
    assert plant.troubles() == ["webhook"]


def test_many_workers_send_one_digest_and_it_covers_all_the_downtime(lasting, receiver):
    plant = lasting
    start = rfc3339(plant.now)
    plant.listen(receiver, **SHIFTS)
    store_alerts(plant, {"a/x": "low"})
    plant.now += 55 * HOUR
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda _: timetable.run_due(plant.services), range(6)))
    plant.crash()
    hours(plant, 1)
    [digest] = received(receiver)
    assert digest["since"] == start and series_in(digest) == [["a/x"], [], []]
    assert len(plant.items("/v1/deliveries")) == 1


@pytest.mark.parametrize("cause", ["the receiver is down", "it is disabled", "it is off duty"])
def test_the_next_digest_covers_one_that_was_missed(lasting, receiver, cause):
    plant, start = lasting, rfc3339(lasting.now)
    on_duty = {"start": "12:00", "end": "20:00"} if cause == "it is off duty" else None
    path = f"/v1/webhooks/{plant.listen(receiver, hours=on_duty, **SHIFTS)['id']}"
    plant.call("POST", f"/v1/alerts/{store_alerts(plant, {'a/x': 'low'})['a/x']}/resolve")
    receiver.status = 500 if cause == "the receiver is down" else 204
    plant.call("PATCH", path, {"enabled": cause != "it is disabled"})
    hours(plant, 6)
    plant.call("PATCH", path, {"enabled": True})
    hours(plant, 7)
    receiver.status = 204
    hours(plant, 5)
    hours(plant, 1)
    [digest] = received(receiver)
    assert digest["since"] == start and series_in(digest) == [[], [], ["a/x"]]


def test_an_alert_that_is_stored_just_after_a_digest_is_in_the_next(lasting, receiver):
    plant = lasting
    plant.listen(receiver, **SHIFTS)
    hours(plant, 6)
    plant.now -= SECOND  # its transaction read the clock, and then waited for the digest's lock
    alert_id = store_alerts(plant, {"a/x": "low"})["a/x"]
    with plant.services.database.write() as connection:
        incidents.lock(connection)
        alerts.resolve(connection, [alert_id], "returned", plant.now)
    hours(plant, 13)
    assert [series_in(digest)[2] for digest in received(receiver)] == [[], ["a/x"]]


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("2024-03-30T12:00:00Z", ["03-30T17:00", "03-31T01:30", "03-31T16:00", "04-01T00:30"]),
        ("2024-10-26T12:00:00Z", ["10-26T16:00", "10-27T00:30", "10-27T17:00", "10-28T01:30"]),
    ],
)
def test_each_time_comes_once_a_day_when_the_clocks_change(simple_plant, receiver, start, expected):
    plant, plant.now = simple_plant, from_rfc3339(start)
    plant.call("PATCH", "/v1/units/", {"timezone": "Europe/Berlin"})
    plant.listen(receiver, per="digest", at=["18:00", "02:30"])
    for _ in range(80):
        plant.now += HOUR // 2
        timetable.run_due(plant.services)
    assert sorted(item["created_at"][5:16] for item in plant.items("/v1/deliveries")) == expected


def test_a_flood_gives_a_short_digest_with_true_totals_and_hides_no_quiet_alert(plant, receiver):
    plant.listen(receiver, "site", **SHIFTS)
    plant.listen(receiver, format="slack", **SHIFTS)
    store_alerts(plant, {f"site/storm/{n}": "high" for n in range(300)}, one_incident=True)
    store_alerts(plant, {f"site/{n}/x": "low" if n else "medium" for n in range(100)})
    hours(plant, 6)
    slack, plain = sorted(receiver.messages, key=lambda message: message.path)
    new = plain.json["data"]["digest"]["new"]
    assert (new["total"], new["alert_count"]) == (101, 400)
    assert new["priorities"] == {"high": 1, "medium": 1, "low": 99}
    assert [entry["series_count"] for entry in new["items"]] == [300] + [1] * (
        digests.MAX_ENTRIES - 1
    )
    text = slack.json["text"]
    assert len(text) <= 2000 and "101 new" in text and "and 295 more series" in text
    assert f"• {101 - text.count('• [')} more on the dashboard\nhttp" in text


def test_long_names_cannot_make_a_digest_too_large(simple_plant, receiver):
    simple_plant.listen(receiver, **SHIFTS)
    store_alerts(simple_plant, {f"{n}/{'Ö' * 100}": "low" for n in range(40)})
    hours(simple_plant, 6)
    assert len(receiver.messages[0].body) <= 20_000 and received(receiver)[0]["new"]["total"] == 40


def test_the_times_can_be_changed_and_another_change_does_not_skip_a_digest(simple_plant, receiver):
    plant = simple_plant
    path = f"/v1/webhooks/{plant.listen(receiver, **SHIFTS)['id']}"
    changed = plant.call("PATCH", path, {"at": ["10:00"], "timezone": "Asia/Tokyo"})
    assert changed["next_digest_at"] == rfc3339(plant.now + HOUR)
    plant.now += HOUR
    plant.call("PATCH", path, {"name": "shift", "at": ["10:00"]})
    plant.settle()
    assert len(received(receiver)) == 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"per": "digest"}, "at: give the times"),
        ({"at": ["06:00"]}, "at: only a digest"),
        ({"timezone": "UTC"}, "timezone: only a digest"),
        (SHIFTS | {"at": []}, "at"),
        (SHIFTS | {"at": ["24:00"]}, "at"),
        (SHIFTS | {"timezone": "Mars/Base"}, "not a time zone"),
        (SHIFTS | {"format": "alertmanager"}, "cannot send a digest"),
        (SHIFTS | {"hours": {"start": "08:00", "end": "17:00"}}, "no digest would be sent"),
    ],
)
def test_a_digest_that_cannot_work_is_refused(simple_plant, receiver, fields, message):
    response = simple_plant.http.post("/v1/webhooks", json={"url": receiver.url, **fields})
    assert response.status_code == 422 and message in response.json()["detail"]
