"""High and low limits, tested through the service."""

import numpy as np
import pytest

from app.ingest.times.timestamps import parse
from tests.rig.plant import MONDAY, noise


def limits(plant):
    return plant.items("/v1/alerts", kind="limit")[::-1]


def row_of(time):
    return (parse(time).instant / 1e6 - MONDAY) / 60


@pytest.mark.parametrize("batch", [37, 1000])
def test_noise_around_a_limit_is_one_alert_however_it_is_sent(plant, receiver, batch):
    plant.listen(receiver)
    plant.call("PATCH", "/v1/units/u", {"high": 100, "units": "°C"})
    values = np.r_[np.full(300, 90), np.full(500, 99.5), np.full(200, 90)] + noise(1000)
    assert (np.diff(values > 100) > 0).sum() > 100
    for first in range(0, 1000, batch):
        plant.feed("u/a", values[first : first + batch], first)
        if first % 5 == 0:
            plant.crash()
    [alert] = limits(plant)
    assert row_of(alert["onset"]) == np.argmax(values > 100)
    assert (alert["priority"], alert["resolution"], alert["limit"]) == ("high", "returned", 100)
    assert "passed its high limit of 100 °C" in alert["summary"]
    assert [a["id"] for a in receiver.alerts_received() if a["kind"] == "limit"] == [alert["id"]]


def test_a_deadband_with_missing_values_and_a_jump_to_the_other_limit(simple_plant):
    settings = {"high": 10, "low": 0, "deadband": 2, "missing": [-127]}
    simple_plant.call("PATCH", "/v1/series/a", settings)
    simple_plant.feed("a", [5, -127, 11, 9, 11, -127, 8.5, 11, 8, 11, -1, 1])
    found = [(row_of(a["onset"]), a["limit"], a["status"]) for a in limits(simple_plant)]
    assert found == [(2, 10, "resolved"), (9, 10, "resolved"), (10, 0, "open")]


def test_a_limit_alert_does_not_expire_and_ends_when_the_limit_is_removed(simple_plant):
    plant = simple_plant
    plant.call("PATCH", "/v1/series/a", {"high": 10, "expire_after": 60})
    plant.feed("a", [11, 12])
    plant.wait(999)
    assert [a["status"] for a in limits(plant)] == ["open"]
    plant.call("PATCH", "/v1/series/a", {"high": None})
    plant.feed("a", [12], 2)
    assert [a["status"] for a in limits(plant)] == ["resolved"]


def test_a_step_and_a_limit_found_at_one_instant_are_both_kept(simple_plant):
    values = 100 + noise(160) + 8 * (np.arange(160) >= 120)
    simple_plant.feed("trial", values)
    at = int(row_of(simple_plant.items("/v1/alerts")[0]["detected_at"]))
    values[at] = values.max() + 0.01
    simple_plant.call("PATCH", "/v1/series/a", {"high": values[at] - 0.005})
    simple_plant.feed("a", values)
    one, other = simple_plant.items("/v1/alerts", series="a")
    assert one["detected_at"] == other["detected_at"] and one["kind"] != other["kind"]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_drift_says_when_it_will_reach_the_limit(simple_plant, sign):
    simple_plant.call("PATCH", "/v1/series/a", {"high": 50, "low": -50})
    simple_plant.feed("a", sign * (0.2 * (np.arange(400) - 300).clip(0) + noise(400)))
    [alert] = simple_plant.items("/v1/alerts")
    assert alert["limit"] == 50 * sign and row_of(alert["reaches_at"]) == pytest.approx(550, abs=25)
    assert f"limit of {50 * sign} at about {alert['reaches_at']}" in alert["summary"]


def test_a_high_limit_under_the_low_limit_is_refused(simple_plant):
    simple_plant.call("PATCH", "/v1/units/u", {"low": 5})
    refused = simple_plant.http.patch("/v1/series/u/a", json={"high": 4})
    assert refused.status_code == 422 and "`low` would be 5" in refused.text
