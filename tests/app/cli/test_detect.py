"""`algedonic detect` on difficult signals, as a user runs it."""

import html
import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from tests.paths import DATA
from tests.rig.plant import MONDAY, noise, stepping

SIGNALS = DATA / "signals"


def printed(*arguments):
    result = CliRunner().invoke(cli, ["detect", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def detect(path, *flags):
    return [json.loads(line) for line in printed(path, "--format", "jsonl", *flags).splitlines()]


def signal(name, *flags):
    return detect(SIGNALS / f"{name}.csv.gz", *flags)


def write(folder, every=60, **columns):
    times = MONDAY + every * np.arange(len(next(iter(columns.values()))))
    table, path = np.column_stack([times, *columns.values()]), folder / "plant.csv"
    np.savetxt(path, table, "%.12g", ",", header=",".join(["time", *columns]), comments="")
    return path


@pytest.mark.parametrize(
    ("name", "flags", "kind", "onset", "latest", "levels"),
    [
        ("overload-one-reading", [], "step", 700, 703, (20, 25)),
        ("coarse-counter-stops", ["--counter"], "step", 1000, 1030, (0, 0)),
        ("on-change-trip", [], "step", 202, 203, (50, 0)),
        ("frozen-sensor", [], "frozen", 500, 530, (20, 20)),
        ("sentinel-every-night", ["--missing=65535,-127"], "step", 1200, 1203, (230, 210)),
        ("error-bursts-begin", [], "noise", 1000, 1030, None),
    ],
)
def test_a_signal_with_one_fault_has_one_alert(name, flags, kind, onset, latest, levels):
    [alert] = signal(name, *flags)
    assert alert["kind"] == kind and abs(alert["onset_index"] - onset) <= 5
    assert onset <= alert["detected_index"] <= latest
    assert not levels or (alert["before"], alert["after"]) == pytest.approx(levels, abs=0.5)


@pytest.mark.parametrize(
    ("name", "flags"),
    [("held-values", []), ("log-scale-steady", []), ("wind-near-north", ["--wraps", 360])],
)
def test_a_healthy_signal_has_none(name, flags):
    assert signal(name, *flags) == []


def test_a_staircase_is_still_reported_at_its_top():
    assert signal("staircase")[-1]["after"] == pytest.approx(95, abs=1)


def test_a_dead_solar_array_is_reported_in_daylight():
    *healthy, dead = signal("solar-dies")
    assert len(healthy) <= 3 and "2025-03-22T07" < dead["detected_at"] < "2025-03-22T17"


def test_a_wind_direction_that_passes_north_steps_by_the_smaller_angle(tmp_path):
    [alert] = detect(write(tmp_path, wind=(stepping(300, 200, 30) + 245) % 360), "--wraps", 360)
    assert [alert[n] for n in ("before", "after", "magnitude")] == pytest.approx(
        [345, 15, 30], abs=1
    )
    assert "stepped up" in alert["summary"]


@pytest.mark.parametrize(("rise", "per"), [(50, "minute"), (0.2, "hour"), (0.001, "day")])
def test_a_slope_is_given_in_a_suitable_unit_of_time(tmp_path, rise, per):
    path = write(tmp_path, level=rise * (5 * noise(500) + (np.arange(500) - 400).clip(0)))
    [alert] = detect(path)
    minutes = {"minute": 1, "hour": 60, "day": 1440}[per]
    assert alert["rate"]["after"] == pytest.approx(rise * minutes, rel=0.1)
    assert f"per {per}" in alert["summary"] and f"per {per}" in printed(path)


def test_alerts_of_one_event_share_an_incident_and_say_how_unusual_they_are(tmp_path):
    columns = {n: stepping(900, at, 12, at) for n, at in (("a", 400), ("b", 405), ("c", 800))}
    a, b, c = detect(write(tmp_path, **columns))
    assert a["incident"] == b["incident"] != c["incident"]
    assert "above its usual range" in a["unusual"] and a["unusual"] in a["summary"]


def test_a_suppressed_change_is_listed_with_its_reason(tmp_path):
    path = write(tmp_path, a=stepping())
    [change] = detect(path, "--min-change", 20, "--untold")
    assert (change["onset_index"], change["reason"]) == (120, "under_min_change")
    assert not detect(path, "--min-change", 20) and not detect(path, "--untold")


def test_limits_run_state_units_and_priority_can_be_given_as_flags(tmp_path):
    running = 1.0 * (np.abs(np.arange(600) - 250) > 50)
    path = write(tmp_path, running=running, speed=running * stepping(600, 500))
    flags = ["--unit", "mill", "--active-when", "running>0.5", "--high", 105, "--units", "rpm"]
    found = detect(path, *flags)
    assert [(a["kind"], a["onset_index"], a["priority"]) for a in found] == [
        ("limit", 500, "high"),
        ("step", 500, "medium"),
    ]
    assert all(" rpm at " in a["summary"] for a in found)
    assert {a["priority"] for a in detect(path, "--priority", "low")} == {"low"}


def test_the_report_is_one_file_with_the_earliest_series_first_and_names_escaped(tmp_path):
    name, report = "<img src=x onerror=alert(1)>", tmp_path / "out.html"
    path = write(tmp_path, heat=stepping(at=122, seed=1), **{name: stepping()}, calm=noise(160, 2))
    (tmp_path / "untimed.csv").write_text("x\n" + "\n".join(map(str, stepping())))
    printed(path, tmp_path / "untimed.csv", "--report", report, "--timezone", "Asia/Tokyo")
    page = report.read_text()
    assert re.findall("<b>(.*?)</b>", page)[:2] == [html.escape(name), "heat"]
    assert "at 2024-01-01 11:00:00. Then heat stepped up 2 minutes later." in page
    assert "at row 120" in page and page.count("<svg") == 7
    assert not re.search('<(img|script|link)|href="[^#]|url\\(', page)
