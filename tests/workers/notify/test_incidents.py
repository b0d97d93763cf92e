"""Grouping alerts into incidents, and paging once for each incident."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from store import clock
from store.clock import SECOND
from store.settings.settings_tree import SettingsTree
from tests.rig import servers
from tests.rig.plant import noise, rows
from workers.maintenance import retention
from workers.notify.incidents import incident_review


class Unit:
    """A unit's series of white noise. `step` adds a change; `run` sends all of them up to a row."""

    def __init__(self, plant, name="site/kiln"):
        self.plant, self.name, self.sent, self.values = plant, name, 0, {}

    def step(self, key, at, size=8, until=1000):
        values = self.values.setdefault(key, 100 + noise(1000, len(self.values)))
        values[at:until] += size
        return self

    def run(self, end, **query):
        parts = (
            rows(f"{self.name}/{k}", v[self.sent : end], self.sent) for k, v in self.values.items()
        )
        self.plant.post([row for part in parts for row in part], **query)
        self.sent = end
        self.plant.settle()
        return self

    @property
    def incidents(self):
        return self.plant.items("/v1/incidents", unit=self.name, limit=1)[::-1]

    def act(self, verb, **body):
        response = self.plant.call("POST", f"/v1/incidents/{self.incidents[-1]['id']}/{verb}", body)
        self.plant.settle()
        return response


def message_types(receiver, path=None):
    return [type_ for type_, _ in receiver.incidents_received(path)]


def series_names(incident):
    return [alert["series"].rpartition("/")[2] for alert in incident["alerts"]]


def test_a_spreading_fault_is_one_page_and_says_what_moved_first(plant, receiver):
    plant.listen(receiver, per="incident")
    plant.listen(receiver, url=f"{receiver.url}/each")
    plant.call("PATCH", "/v1/series/site/kiln/fuel", {"units": "t/h", "instructions": "Look"})
    unit = Unit(plant).step("oxygen", 206, until=300).step("heat", 202, -8, 300)
    unit.step("fuel", 200, -8, 300).run(204)
    plant.crash()
    [incident] = unit.run(250).incidents
    assert (series_names(incident), incident["status"]) == (["fuel", "heat", "oxygen"], "open")
    first, rest = incident["summary"].split(". Then ")
    assert (
        first.startswith("site/kiln/fuel stepped down") and "t/h at 2024-01-01T03:20:00Z" in first
    )
    assert rest == "heat stepped down 2 minutes later, and oxygen stepped up 6 minutes later."
    unit.run(400)
    assert message_types(receiver) == ["opened", "resolved"]
    assert receiver.incidents_received()[0][1]["alerts"][0]["instructions"] == "Look"
    assert len(receiver.alerts_received(path="/each")) == 3 and not receiver.alerts_received(
        path="/"
    )


def test_an_incident_pages_again_when_it_is_widespread_and_not_for_each_series(
    simple_plant, receiver
):
    simple_plant.listen(receiver, per="incident")
    unit = Unit(simple_plant)
    for i in range(14):
        unit.step(f"s{i}", 200 + 6 * i, 8 if i < 9 else 40)
    for end in range(204, 310, 6):
        unit.run(end)
    assert [(t, i["series_count"]) for t, i in receiver.incidents_received()] == [
        ("opened", 1),
        ("updated", 5),
    ]
    assert simple_plant.get("/v1/report")["pages"]["count"] == 2


@pytest.mark.parametrize(
    ("at", "size", "settings", "expected"),
    [
        (210, 8, {}, ["opened"]),
        (210, 40, {}, ["opened", "updated"]),
        (210, 8, {"priority": "high"}, ["opened", "updated"]),
        (230, 8, {}, ["opened", "opened"]),
        (400, 8, {}, ["opened", "opened"]),
    ],
)
def test_a_second_series_pages_if_it_has_high_priority_or_comes_after_a_pause(
    simple_plant, receiver, at, size, settings, expected
):
    simple_plant.listen(receiver, per="incident")
    for key in "ab" if size == 8 else "a":
        simple_plant.call("PATCH", f"/v1/series/site/kiln/{key}", {"priority": "medium"})
    simple_plant.call("PATCH", "/v1/series/site/kiln/b", settings)
    Unit(simple_plant).step("a", 200).step("b", at, size).run(208).run(450)
    assert message_types(receiver) == expected


@pytest.mark.parametrize("how", ["acknowledge", "silence", "resolve", "each alert"])
@pytest.mark.parametrize("key", ["a", "b"])
def test_a_handled_incident_does_not_hide_a_new_fault(simple_plant, receiver, how, key):
    plant = simple_plant
    plant.listen(receiver, per="incident")
    unit = Unit(plant).step("a", 200).step(key, 240, 9).run(220)
    [old] = unit.incidents
    if how == "silence":
        plant.call("POST", "/v1/silences", {"incident": old["id"], "duration": 9999})
    elif how == "each alert":
        plant.call("POST", f"/v1/alerts/{old['alerts'][0]['id']}/acknowledge")
    else:
        unit.act(how)
    _, new = unit.run(260).incidents
    assert (series_names(new), new["status"], new["silenced"]) == ([key], "open", False)
    assert [(t, i["id"]) for t, i in receiver.incidents_received()][-1] == ("opened", new["id"])


def test_an_acknowledgement_covers_later_alerts_until_the_incident_worsens(plant, receiver):
    plant.listen(receiver, per="incident")
    plant.listen(receiver, url=f"{receiver.url}/each")
    unit = Unit(plant).step("a", 200).step("b", 204).step("c", 212, 50).run(204)
    plant.http.headers.update(plant.key("admin"))
    acknowledged = unit.act("acknowledge", by="night shift")
    [entry] = [e for e in acknowledged["timeline"] if e["event"] == "acknowledged"]
    assert (entry["by"], entry["key"]["name"]) == ("night shift", "admin")
    [incident] = unit.run(211).incidents
    assert [a["acknowledged_by"] for a in incident["alerts"]] == ["night shift"] * 2
    assert (
        len(receiver.alerts_received()) == len(receiver.alerts_received("alert.acknowledged")) == 2
    )
    [incident] = unit.run(230).incidents
    assert (incident["status"], incident["priority"]) == ("open", "high")
    assert message_types(receiver) == ["opened", "acknowledged", "updated"]


def test_an_incident_escalates_once_despite_a_crash_a_silence_and_many_workers(plant, receiver):
    for level in ("site/kiln", "site", ""):
        plant.listen(receiver, level, per="incident")
    plant.call("PATCH", "/v1/units/", {"escalate_after": 60})
    unit = Unit(plant).step("a", 200).step("b", 210).run(208)
    plant.wait(59)
    unit.run(230)
    plant.crash()
    plant.now += SECOND
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(lambda _: incident_review.review_due(plant.services, SettingsTree()), range(4))
        )
    plant.call("POST", "/v1/silences", {"incident": unit.incidents[0]["id"], "duration": 600})
    plant.wait(500)
    assert [m.path for m in receiver.messages] == ["/site/kiln", "/site"]
    assert unit.incidents[0]["silenced"] and plant.items("/v1/alerts")[0]["silenced"]
    plant.wait(101)
    plant.wait(60)
    unit.act("resolve")
    assert [message_types(receiver, p) for p in ("/site/kiln", "/site", "/")] == [
        ["opened", "resolved"]
    ] * 3


def test_a_silenced_incident_pages_when_the_silence_ends_and_a_backfill_never_does(
    simple_plant, receiver
):
    plant = simple_plant
    plant.listen(receiver, per="incident")
    silence = plant.call("POST", "/v1/silences", {"unit": "site", "duration": 9999})
    Unit(plant).step("a", 200).run(230)
    Unit(plant, "site/over").step("a", 200, until=230).run(300)
    Unit(plant, "old").step("a", 200).run(230, notify=False)
    assert not receiver.messages
    plant.call("DELETE", f"/v1/silences/{silence['id']}")
    plant.settle()
    assert [(t, i["unit"]) for t, i in receiver.incidents_received()] == [("opened", "site/kiln")]


def test_a_fault_that_begins_and_ends_in_one_request_still_pages(simple_plant, receiver):
    simple_plant.listen(receiver, per="incident")
    Unit(simple_plant).step("a", 200, until=230).run(300)
    assert message_types(receiver) == ["opened", "resolved"]


def test_a_lost_opening_is_sent_again_before_the_resolution(plant, receiver):
    webhook, receiver.status = plant.listen(receiver, per="incident"), 410
    unit = Unit(plant).step("a", 200).run(230)
    receiver.status = 500
    plant.call("PATCH", f"/v1/webhooks/{webhook['id']}", {"enabled": True})
    plant.settle()
    unit.act("resolve")
    receiver.status = 204
    plant.wait(5)
    assert message_types(receiver) == ["opened", "resolved"]


def test_the_id_of_a_merged_incident_still_works_and_its_receiver_is_notified(plant, receiver):
    plant.listen(receiver, per="incident")
    for key, at in (("a", 200), ("c", 216)):
        Unit(plant).step(key, at).run(420)
    first, second = (i["id"] for _, i in receiver.incidents_received())
    Unit(plant).step("b", 208).run(420)
    retention.prune(plant.services)
    merged = plant.get(f"/v1/incidents/{second}")
    assert (merged["id"], series_names(merged)) == (first, ["a", "b", "c"])
    assert len(plant.items("/v1/alerts", incident=second)) == 3
    [ended] = [i for t, i in receiver.incidents_received() if t == "resolved"]
    assert (ended["id"], ended["merged_into"]) == (second, first)


def test_deleting_the_only_series_resolves_the_incident_for_its_receiver(plant, receiver):
    plant.listen(receiver, per="incident")
    Unit(plant).step("a", 200).run(230)
    plant.call("DELETE", "/v1/series/site/kiln/a")
    retention.prune(plant.services)
    plant.settle()
    assert message_types(receiver) == ["opened", "resolved"] and not plant.items("/v1/incidents")


def test_lists_can_be_filtered_and_a_key_sees_only_incidents_wholly_in_its_unit(plant, receiver):
    plant.listen(receiver, per="incident")
    Unit(plant, "a").step("x", 200).step("y", 201).run(230)
    Unit(plant, "b").step("x", 200, 40).run(230).act("acknowledge")
    Unit(plant, "c").step("Öfen", 200).run(230).act("resolve")
    for query, units in (
        ({"status": "open"}, "a"),
        ({"status": "acknowledged"}, "b"),
        ({"status": "resolved"}, "c"),
        ({"status": "unresolved"}, "ab"),
        ({"priority": "high"}, "b"),
        ({"search": "öFEN"}, "c"),
        ({"to": "2024-01-01T01:00:00Z"}, ""),
    ):
        assert sorted(i["unit"] for i in plant.items("/v1/incidents", **query)) == list(units)
    path = f"/v1/incidents/{plant.items('/v1/incidents', unit='a')[0]['id']}"
    unit_key, series_key = plant.key("read", "a"), plant.key("read", "a/x")
    assert plant.http.get(path, headers=unit_key).json()["deliveries"] == []
    assert plant.http.get(path, headers=series_key).status_code == 404
    assert plant.http.get("/v1/overview", headers=series_key).json()["incidents"] == []


def test_priority_grows_with_size_and_receivers_get_only_their_priorities(plant, receiver):
    for per in ("alert", "incident"):
        plant.listen(receiver, per=per, priorities=["high"])
    small = Unit(plant, "small").step("x", 200, 3)
    small.values["x"] += 1000  # so the step is within what its instrument may drift
    small.run(260)
    for name, size in (("middling", 8), ("large", 30)):
        Unit(plant, name).step("x", 200, size).run(260)
    found = {a["series"]: a["priority"] for a in plant.items("/v1/alerts")}
    assert found == {"small/x": "low", "middling/x": "medium", "large/x": "high"}
    drift = Unit(plant, "drift").step("x", 0, 0)
    drift.values["x"][200:] += 0.4 * np.arange(800)
    assert drift.run(220).incidents[0]["priority"] != "high"
    drift.run(290)
    assert [a["series"] for a in receiver.alerts_received()] == ["large/x", "drift/x"]
    assert [i["unit"] for _, i in receiver.incidents_received()] == ["large", "drift"]


@pytest.mark.parametrize("per", ["alert", "incident"])
def test_a_real_alertmanager_keeps_one_entry_as_severity_rises_and_good_news_expires(
    simple_plant, tmp_path, needs, per
):
    needs("prometheus-alertmanager")
    plant, plant.now = simple_plant, clock.now() - 200 * SECOND
    plant.call("PATCH", "/v1/units/good", {"good": "up"})
    with servers.alertmanager(tmp_path) as peer:

        def firing():
            found = peer.http.get("/api/v2/alerts").json()
            return {(a["labels"]["tone"], a["labels"]["severity"]): a["endsAt"] for a in found}

        plant.call("POST", "/v1/webhooks", {"url": peer.url, "format": "alertmanager", "per": per})
        Unit(plant, "good").step("x", 200).run(230)
        drift = Unit(plant, "drift").step("x", 0, 0)
        drift.values["x"][200:] += 0.4 * np.arange(800)
        drift.run(220)
        before = firing()
        drift.run(290)
        plant.wait(61)
        after = firing()
    good, critical = ("pleasure", "info"), ("neutral", "critical")
    assert len(before) == 2 and critical not in before
    assert after.keys() == {good, critical} and after[good] == before[good] < after[critical]


def test_slack_gets_the_sentence_and_the_instructions_as_text(simple_plant, receiver):
    simple_plant.listen(receiver, per="incident", format="slack")
    simple_plant.call("PATCH", "/v1/units/site", {"instructions": "Ask <!channel>"})
    Unit(simple_plant).step("a", 200).step("b", 202).run(230)
    title, sentence, advice, link = receiver.messages[0].json["text"].split("\n")
    assert title == "Incident in site/kiln (medium priority)" and "Then b stepped up" in sentence
    assert advice.endswith("Ask &lt;!channel&gt;") and "/#/incidents/in_" in link
