"""Exporting and applying the configuration document."""

import copy

import pytest

from tests.rig.plant import stepping

PATH = "/v1/configuration"


@pytest.fixture
def configured(plant, receiver):
    plant.call("PATCH", "/v1/units/", {"escalate_after": 60})
    plant.call(
        "PATCH", "/v1/series/site/a", {"high": 5, "active_when": {"series": "site/on", "above": 0}}
    )
    plant.call(
        "POST", "/v1/silences", {"unit": "site", "repeat": {"start": "22:00", "end": "06:00"}}
    )
    plant.call("POST", "/v1/silences", {"series": "site/a", "duration": 600, "note": "Relining"})
    plant.call("POST", "/v1/joints", {"key": "site/pair", "members": ["site/a", "site/b"]})
    plant.listen(receiver, "site", name="pager", headers={"X-Token": "hush-hush"}, per="incident")
    return plant


def actions(answer):
    return sorted((change["action"], change["kind"]) for change in answer["changes"])


def test_an_export_has_no_secrets_changes_nothing_here_and_configures_another_service(
    configured, make_plant, receiver, tmp_path
):
    document = configured.get(PATH)
    assert "hush" not in str(document) and receiver.url not in str(document)
    assert configured.call("PUT", PATH, document, prune=True)["changes"] == []
    other = make_plant(f"sqlite:///{tmp_path}/other.db")
    refused = other.http.put(PATH, json=document)
    assert refused.status_code == 422 and "RECEIVER_PAGER_URL" in refused.text
    assert other.get(PATH)["units"] == {}
    with_secrets = copy.deepcopy(document)
    with_secrets["receivers"][0] |= {"url": receiver.url, "headers": {"X-Token": "hush-hush"}}
    dry_run = other.call("PUT", PATH, with_secrets, dry_run=True)
    assert len(dry_run["changes"]) == 6 and not any(other.get(PATH).values())
    assert actions(other.call("PUT", PATH, with_secrets)) == actions(dry_run)
    assert other.get(PATH) == document and other.call("PUT", PATH, with_secrets)["changes"] == []
    other.feed("site/b", stepping())
    assert other.items("/v1/alerts")[0]["silenced"]


def test_listed_items_are_updated_and_the_rest_are_removed_only_with_prune(configured):
    [before] = configured.items("/v1/webhooks")
    pager = configured.get(PATH)["receivers"][0] | {"priorities": ["high"]}
    document = {"series": {"site/a": {"low": 1}}, "receivers": [pager]}
    assert actions(configured.call("PUT", PATH, document)) == [
        ("change", "receiver"),
        ("change", "series"),
    ]
    assert configured.items("/v1/webhooks") == [before | {"priorities": ["high"]}]
    assert configured.get("/v1/series/site/a")["own_settings"] == {"low": 1}
    assert [
        action for action, _ in actions(configured.call("PUT", PATH, document, prune=True))
    ] == ["remove"] * 4
    assert configured.get(PATH) == {"units": {}, "silences": [], "joints": [], **document}


def test_a_units_key_reads_and_prunes_only_its_own_unit(configured):
    before, headers = configured.get(PATH), configured.key("admin", "other")
    configured.http.headers.update(configured.key("admin"))
    assert not any(configured.http.get(PATH, headers=headers).json().values())
    assert (
        configured.http.put(f"{PATH}?prune=true", json={}, headers=headers).json()["changes"] == []
    )
    assert configured.http.put(PATH, json={"units": {"": {}}}, headers=headers).status_code == 403
    assert configured.get(PATH) == before


def test_digests_and_hours_are_applied_exported_and_changed_in_place(plant, receiver):
    digest = {"name": "digest", "url": receiver.url, "per": "digest", "at": ["18:00", "06:00"]}
    day = {"name": "day", "url": receiver.url, "hours": {"start": "06:00", "end": "18:00"}}
    document = {"units": {"": {"timezone": "Asia/Tokyo"}}, "receivers": [digest, day]}
    plant.call("PUT", PATH, document)
    for same in (document, plant.get(PATH)):
        assert plant.call("PUT", PATH, same)["changes"] == []
    exported = {item["name"]: item for item in plant.get(PATH)["receivers"]}
    assert exported["digest"]["timezone"] == exported["day"]["hours"]["timezone"] == "Asia/Tokyo"
    digest["at"] = ["12:00"]
    del day["hours"]
    changes = plant.call("PUT", PATH, document)["changes"]
    assert [(c["action"], c["detail"]) for c in changes] == [("change", "at"), ("change", "hours")]
    plant.wait(3 * 3600)
    assert [message.json["type"] for message in receiver.messages] == ["digest"]
