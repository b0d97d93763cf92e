"""Alerts on equipment that cycles, over other periods, duties, jitter and polling rates."""

import numpy as np
import pytest

from tests.models.detector.test_rules import alerts_for, trials
from tests.rig.machines import compressor, water_meter

LEARNED = 900  # rows; a dozen of the longest turns
RATES = pytest.mark.parametrize("every", [5, 60, 600])


def later_alerts(values, every=60, **settings):
    return [found for found in alerts_for(values, every, **settings) if found[0] > LEARNED]


def machine(rng, *faults):
    """A compressor's power and period. A fault is (rows, on, off), as shares of that period."""
    period = rng.uniform(25, 70)
    spells = [(2400, 0.3, 0.7), *faults]
    spells = [(rows, on * period, off * period) for rows, on, off in spells]
    return compressor(rng, *spells, jitter=rng.uniform(0.02, 0.2)), period


@RATES
def test_a_healthy_machine_raises_no_alert(every):
    for rng in trials(8):
        assert later_alerts(machine(rng, (3000, 0.3, 0.7))[0], every) == []


def test_a_duty_that_follows_the_day_raises_no_alert():
    for rng in trials(5):
        duties = 0.35 + 0.1 * np.sin(np.arange(48) * np.pi / 6)
        assert later_alerts(compressor(rng, *[(110, 40 * d, 40 - 40 * d) for d in duties])) == []


@RATES
@pytest.mark.parametrize(
    ("kind", "on", "off"),
    [("duty", 0.8, 0.2), ("duty", 0.1, 0.9), ("period", 0.09, 0.19)],
)
def test_a_gross_change_pages_once_and_ends_when_the_cycle_is_normal(kind, on, off, every):
    correct = 0
    for rng in trials(8):
        values, period = machine(rng, (700, on, off), (700, 0.3, 0.7))
        found = later_alerts(values, every)
        row, change, resolution = found[0]
        assert change.kind == kind and 2400 < row < 2400 + 7 * period and change.medium_at
        expected = (0.3, on) if kind == "duty" else np.array([1, on + off]) * period * every
        assert (change.before, change.after) == pytest.approx(expected, rel=0.4)
        correct += len(found) == 1 and resolution == "returned"
    assert correct >= 7


def test_a_slight_change_of_period_does_not_page():
    values = compressor(np.random.default_rng(0), (2400, 20, 40), (600, 11, 22), jitter=0.05)
    [(_, change, _)] = later_alerts(values)
    assert (change.kind, change.medium_at) == ("period", None)


@pytest.mark.parametrize("level", [10, 1810])
def test_a_machine_that_stops_cycling_pages_within_three_periods(level):
    for rng in trials(8):
        values, period = machine(rng)
        values = np.r_[values[:2400], level + rng.normal(size=600)]
        [(row, change, _)] = later_alerts(values)
        assert change.kind == "frozen" and row < 2400 + 3 * period and change.medium_at


def test_an_open_duty_alert_does_not_hide_the_next_fault():
    rng = np.random.default_rng(0)
    values = compressor(rng, (2400, 20, 40), (1200, 50, 10), (300, 8, 3))
    found = later_alerts(np.r_[values, 10 + rng.normal(size=400)])
    assert [change.kind for _, change, _ in found] == ["duty", "period", "frozen"]


def test_a_sawtooth_that_no_longer_reaches_its_peak_raises_one_alert():
    rng = np.random.default_rng(0)
    tops = [45] * 40 + [33] * 10
    values = np.concatenate([np.linspace(20, top, rng.integers(50, 70)) for top in tops])
    [(_, change, _)] = later_alerts(values + rng.normal(0, 0.2, len(values)))
    assert change.kind == "peak"
    assert (change.before, change.after) == pytest.approx((45, 33), abs=1)


@pytest.mark.parametrize("per_day", [24, 96, 288])
def test_a_leak_is_found_within_two_days_and_ends_when_it_is_mended(per_day):
    for rng in trials(8):
        values, leak = water_meter(rng, 30, per_day), rng.uniform(2, 5)
        values[21 * per_day : 26 * per_day] += leak
        found = alerts_for(values, 86400 // per_day)
        [(row, change, resolution)] = [alert for alert in found if alert[1].kind == "floor"]
        assert 21 <= row / per_day <= 23 and resolution == "returned"
        assert (change.before, change.after) == pytest.approx((0, leak), abs=0.3)


@pytest.mark.parametrize("settings", [{"direction": "down"}, {"min_change": 5}])
def test_a_floor_alert_obeys_the_settings(settings):
    values = water_meter(np.random.default_rng(0), 28)
    values[2016:] += 3
    assert later_alerts(values, 900) and not later_alerts(values, 900, **settings)


@pytest.mark.parametrize("period", [30, 100, 250, 288])
@pytest.mark.parametrize("level", [0, 80, 100])
def test_a_step_that_stops_a_cycle_is_one_step(period, level):
    for rng in trials(3):
        values = 55 + 12 * np.sin(np.arange(3000) * 2 * np.pi / period + rng.uniform(0, 6))
        values[2000:] = level
        found = alerts_for(values + rng.normal(0, rng.uniform(0.3, 1.2), 3000), 300)
        [(row, change, _)] = [alert for alert in found if alert[0] >= 2000]
        assert (change.kind, row) == ("step", 2002) and abs(change.after - level) < 2
