"""This release carries on from the data folder that each earlier release's `serve` left."""

from collections import Counter

import pytest

from store.clock import MINUTE
from store.db import tables
from tests.rig import mid_step, released_folders, stored
from tests.rig.released_folders import RELATED, RELATED_CUT, STEP_KEYS
from tests.rig.servers import Redis

# These are not stored: a link has the server's port, and a summary is in this release's words.
COMPUTED_FIELDS = {"/v1/alerts": {"url", "summary"}}


@pytest.mark.parametrize("ending", ["stop", "crash"])
@pytest.mark.parametrize("version", ["0.1.0", "0.2.0", "0.3.0"])
def test_nothing_is_lost_or_repeated(version, ending, make_plant, receiver, tmp_path, caplog):
    folder = tmp_path / "data"
    facts = released_folders.extract(released_folders.FOLDER / f"{version}-{ending}.tar.xz", folder)
    with Redis(folder / "queue") as queue:
        plant = make_plant(f"sqlite:///{folder}/algedonic.db", redis_url=queue.url)
        plant.now = facts["stopped_at"] + MINUTE
        plant.listening_since(plant.now)
        for path, items in facts["answers"].items():
            for item, recorded in zip(plant.items(path), items, strict=True):
                for name in recorded.keys() - COMPUTED_FIELDS.get(path, set()):
                    assert stored.includes(item[name], recorded[name]), (path, name)
        assert plant.get("/v1/status")["queued"] == facts["queued"]
        with plant.services.database.write() as connection:
            connection.execute(tables.webhooks.update().values(url=receiver.url))

        send_the_rest(plant)
        assert_observations_are_complete(plant)
        assert_one_alert_for_each_change(plant, receiver, facts)
        [joint] = plant.items("/v1/joints")
        assert joint["last_time"] == plant.get("/v1/series/group/a")["last_time"]
        assert plant.troubles() == []
    assert "the filter of" not in caplog.text  # every filter's checkpoint could be read
    assert "damaged" not in caplog.text


def send_the_rest(plant):
    plant.settle()
    for first in range(mid_step.CUT, mid_step.END, 50):
        plant.post(mid_step.observations(first, first + 50, STEP_KEYS))
        plant.settle()
    plant.post(released_folders.related_observations(RELATED_CUT))
    plant.settle()


def assert_observations_are_complete(plant):
    for key, values in ({key: mid_step.values(key) for key in STEP_KEYS} | RELATED).items():
        found = plant.items("/v1/observations", series=key, limit=10_000)
        assert [observation["value"] for observation in found] == values.tolist(), key


def assert_one_alert_for_each_change(plant, receiver, facts):
    """Each is notified once, by one release or the other, and its resolution by this one."""
    alerts = plant.items("/v1/alerts")
    assert {alert["id"] for alert in facts["answers"]["/v1/alerts"]} <= {a["id"] for a in alerts}
    changes = [
        alert
        for alert in alerts
        if alert["resolution"] != "recovery"
        and (alert["series"] in STEP_KEYS or alert["kind"] == "relation")
    ]
    assert sorted((alert["series"], alert["resolution"]) for alert in changes) == [
        (key, "returned") for key in sorted([*STEP_KEYS, "group/b"])
    ]
    notified = Counter(facts["notified"] + [alert["id"] for alert in receiver.alerts_received()])
    assert [notified[alert["id"]] for alert in changes] == [1] * len(changes)
    was_resolved = {alert["id"] for alert in facts["answers"]["/v1/alerts"] if alert["resolution"]}
    resolved = {alert["id"] for alert in receiver.alerts_received("alert.resolved")}
    assert {alert["id"] for alert in changes} - was_resolved <= resolved
