"""A live worker, a restored one, the late replay, a backtest and `detect` give the same alerts."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from store.db import tables
from tests.rig.plant import MONDAY, noise, rows

ROW = np.arange(1200)
RUNNING = 1.0 * ~(((ROW >= 300) & (ROW < 380)) | ((ROW >= 800) & (ROW < 860)))
FAULT = 30 * ((ROW >= 700) & (ROW < 950))
RULE = {"series": "mill/running", "above": 0.5}

STEP, RECOVERY = ("step", "11:40"), ("step", "15:50")
# The settings, the same as flags, whether the machine stops, and the alerts that they must give.
CASES = {
    "good": ({"good": "up"}, ["--good", "up"], False, [(*STEP, "low"), (*RECOVERY, "medium")]),
    "active_when": (
        {"active_when": RULE},
        ["--active-when", "running>0.5"],
        True,
        [(*STEP, "high"), (*RECOVERY, "medium")],
    ),
    "all": (
        {"active_when": RULE, "good": "up", "high": 120, "low": 50},
        ["--active-when", "running>0.5", "--good", "up", "--high", "120", "--low", "50"],
        True,
        [("limit", "11:40", "high"), (*STEP, "low"), (*RECOVERY, "medium")],
    ),
}


def speed(has_stops):
    return (100 + noise(1200) + FAULT) * (RUNNING if has_stops else 1)


def outline(alerts):
    fields = ("onset", "kind", "detected_at", "priority", "resolution", "limit")
    return sorted(
        (*(alert[name] for name in fields), round(alert["magnitude"], 6))
        for alert in alerts
        if alert["series"] == "mill/speed"
    )


def backtest(plant, **settings):
    body = {"series": "mill/speed", "settings": settings}
    return plant.call("POST", "/v1/backtests", body)["items"]


@pytest.fixture
def mill(simple_plant):
    simple_plant.feed("mill/running", RUNNING)
    return simple_plant


def live(plant, settings, values):
    plant.call("PATCH", "/v1/series/mill/speed", settings)
    for first in range(0, 1200, 400):
        plant.feed("mill/speed", values[first : first + 400], first)
    return plant.items("/v1/alerts")


def restored(plant, settings, values):
    """The worker crashes twice. The second time, the filter has to relearn."""
    plant.call("PATCH", "/v1/series/mill/speed", settings)
    plant.feed("mill/speed", values[:650])
    plant.crash()
    plant.feed("mill/speed", values[650:900], 650)
    with plant.services.database.write() as connection:
        assert connection.execute(tables.checkpoints.update().values(state=b"damaged")).rowcount
    plant.crash()
    plant.feed("mill/speed", values[900:], 900)
    return plant.items("/v1/alerts")


def late(plant, settings, values):
    """The whole fault, and one stop of the machine, arrive late."""
    plant.call("PATCH", "/v1/series/mill/speed", settings)
    observations = rows("mill/speed", values)
    for part in (observations[:600], observations[1100:], observations[600:1100]):
        plant.post(part)
        plant.settle()
    return plant.items("/v1/alerts")


def backtest_of_saved_settings(plant, settings, values):
    """The settings are saved after the history, so no stored point is marked as off."""
    plant.feed("mill/speed", values)
    plant.call("PATCH", "/v1/series/mill/speed", settings)
    return backtest(plant)


def backtest_of_trial_settings(plant, settings, values):
    plant.feed("mill/speed", values)
    return backtest(plant, **settings)


def detect(folder, flags, values):
    path = folder / "mill.csv"
    table = np.column_stack([MONDAY + 60 * ROW, RUNNING, values])
    np.savetxt(path, table, "%.17g", ",", header="time,running,speed", comments="")
    arguments = ["detect", str(path), "--unit", "mill", "--format", "jsonl", *flags]
    result = CliRunner().invoke(cli, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "run", [live, restored, late, backtest_of_saved_settings, backtest_of_trial_settings]
)
def test_every_path_gives_the_alerts_of_detect(mill, tmp_path, run, case):
    settings, flags, has_stops, expected = CASES[case]
    found = outline(run(mill, settings, speed(has_stops)))
    assert [(kind, onset[11:16], priority) for onset, kind, _, priority, *_ in found] == expected
    assert found == outline(detect(tmp_path, flags, speed(has_stops)))


def test_a_backtest_without_the_saved_rule_includes_the_stops(mill):
    with_rule = outline(live(mill, {"active_when": RULE}, speed(has_stops=True)))
    assert outline(backtest(mill)) == with_rule
    assert round(backtest(mill, active_when=None)[0]["magnitude"]) == -100


def test_a_backtest_cannot_read_a_run_state_outside_its_keys_unit(mill):
    mill.feed("fan/speed", speed(has_stops=True))
    body, headers = {"series": "fan/speed"}, mill.key("read", "fan")
    assert mill.http.post("/v1/backtests", json=body, headers=headers).status_code == 200
    body["settings"] = {"active_when": RULE}
    assert mill.http.post("/v1/backtests", json=body, headers=headers).status_code == 403
