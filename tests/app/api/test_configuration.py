"""One document for settings, silences, joints and receivers."""

import copy

import pytest

from tests.rig.plant import stepping

PATH = "/v1/configuration"


@pytest.fixture
def furnished(plant, receiver):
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


def outline(answer):
    return sorted((change["action"], change["kind"]) for change in answer["changes"])


def test_an_export_holds_no_secret_changes_nothing_here_and_furnishes_another(
    furnished, make_plant, receiver, tmp_path
):
    document = furnished.get(PATH)
    assert "hush" not in str(document) and receiver.url not in str(document)
    assert furnished.call("PUT", PATH, document, prune=True)["changes"] == []
    other = make_plant(f"sqlite:///{tmp_path}/other.db")
    refused = other.http.put(PATH, json=document)
    assert refused.status_code == 422 and "RECEIVER_PAGER_URL" in refused.text
    assert other.get(PATH)["units"] == {}
    whole = copy.deepcopy(document)
    whole["receivers"][0] |= {"url": receiver.url, "headers": {"X-Token": "hush-hush"}}
    rehearsed = other.call("PUT", PATH, whole, dry_run=True)
    assert len(rehearsed["changes"]) == 6 and not any(other.get(PATH).values())
    assert outline(other.call("PUT", PATH, whole)) == outline(rehearsed)
    assert other.get(PATH) == document and other.call("PUT", PATH, whole)["changes"] == []
    other.feed("site/b", stepping())
    assert other.items("/v1/alerts")[0]["silenced"]


def test_what_is_listed_is_made_to_match_and_the_rest_goes_only_with_prune(furnished):
    [before] = furnished.items("/v1/webhooks")
    pager = furnished.get(PATH)["receivers"][0] | {"priorities": ["high"]}
    document = {"series": {"site/a": {"low": 1}}, "receivers": [pager]}
    assert outline(furnished.call("PUT", PATH, document)) == [
        ("change", "receiver"),
        ("change", "series"),
    ]
    assert furnished.items("/v1/webhooks") == [before | {"priorities": ["high"]}]
    assert furnished.get("/v1/series/site/a")["own_settings"] == {"low": 1}
    assert [action for action, _ in outline(furnished.call("PUT", PATH, document, prune=True))] == [
        "remove"
    ] * 4
    assert furnished.get(PATH) == {"units": {}, "silences": [], "joints": [], **document}


def test_a_units_key_reads_and_prunes_only_its_own(furnished):
    before, headers = furnished.get(PATH), furnished.key("admin", "other")
    furnished.http.headers.update(furnished.key("admin"))
    assert not any(furnished.http.get(PATH, headers=headers).json().values())
    assert (
        furnished.http.put(f"{PATH}?prune=true", json={}, headers=headers).json()["changes"] == []
    )
    assert furnished.http.put(PATH, json={"units": {"": {}}}, headers=headers).status_code == 403
    assert furnished.get(PATH) == before
