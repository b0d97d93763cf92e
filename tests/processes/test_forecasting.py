"""Forecasts from the real command line, and from the dashboard in Chromium."""

import json

import numpy as np
from playwright.sync_api import expect

from tests.paths import ROOT
from tests.processes.test_dashboard import page, service  # noqa: F401
from tests.rig.plant import noise, rows
from tests.rig.service import run

YEN = ROOT / "examples/yen_dollar_1987.csv"
TANK = 90 - 0.25 * np.arange(200) + noise(200) / 100


def test_the_command_estimates_when_a_tank_is_low(tmp_path):
    (path := tmp_path / "tank.csv").write_text("\n".join(["level", *map(str, TANK)]))
    flags = ("--horizon", "200", "--until", "10.1", "--floor", "4")
    assert (
        "reaches 10.1: step 121; probability 100%" in run("forecast", "auto", path, *flags).stdout
    )
    answer = json.loads(run("forecast", "dlm", path, "-s", "ceiling=30", "--format", "json").stdout)
    assert {row["upper"] for row in answer["forecast"]} == {30}


def test_the_command_runs_the_multi_state_filter_on_the_yen_example():
    assert "period 51, state step" in run("forecast", "multi-state", YEN).stdout
    assert "'spto'" in run("forecast", "multi-state", YEN, "--series", "spto,forward").stderr


def test_the_dashboard_estimates_when_a_tank_is_low(page, service):  # noqa: F811
    service.post(rows("tank", TANK))
    service.settle()
    page.goto("/#/series/tank")
    page.get_by_label("Steps ahead").fill("200")
    page.get_by_label("When will it reach").fill("10")
    page.get_by_label("Floor").fill("4")
    page.get_by_role("button", name="Forecast").click()
    expect(page.locator("dt:text('Chance within 200 steps') + dd")).to_have_text("100%")
    expect(page.locator("dt:text('90% interval') + dd")).to_have_text("4 to 4")
    page.get_by_label("Ceiling").fill("3")
    page.get_by_role("button", name="Forecast").click()
    expect(page.get_by_role("alert").first).to_contain_text("above the ceiling")
