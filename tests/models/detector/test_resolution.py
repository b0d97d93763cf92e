"""Coarse sensors, interpolated exports and slow counters: quiet when healthy, and not deaf."""

import numpy as np
import pytest
from numpy import arange

from tests.models.detector.test_rules import alerts_for, trials, wander


def coarse(rng, n):
    """Whole numbers around 750. One odd reading hides the resolution from the filter."""
    values = np.round(750 + 1.5 * wander(rng, n, 600) + 0.15 * rng.normal(size=n))
    values[100] += 1e-4
    return values


def interpolated(rng, n):
    """Straight lines, some of them flat, between points that a historian kept at odd times."""
    kept = rng.uniform(10, 150, n // 10).cumsum() - 10
    levels = 118 + 0.04 * rng.integers(-1, 2, len(kept))
    return np.interp(arange(n), kept, levels).round(5)


def rows_of_alerts(values, first_row, **settings):
    return [row for row, *_ in alerts_for(values, **settings) if row >= first_row]


@pytest.mark.parametrize("signal", [coarse, interpolated])
def test_a_healthy_coarse_or_interpolated_series_raises_few_alerts(signal):
    assert sum(len(rows_of_alerts(signal(rng, 6000), 1000)) for rng in trials(10)) <= 2


@pytest.mark.parametrize(("signal", "size"), [(coarse, 12), (interpolated, 0.5)])
@pytest.mark.parametrize(("ramp_rows", "deadline"), [(1, 10), (60, 100)])
def test_a_gross_move_of_such_a_series_raises_an_alert(signal, size, ramp_rows, deadline):
    for rng in trials(10):
        move = rng.choice([-size, size]) * ((arange(3200) - 2999) / ramp_rows).clip(0, 1)
        values = signal(rng, 3200) + (move.round() if signal is coarse else move)
        assert min(rows_of_alerts(values, 3000), default=9999) < 3000 + deadline


@pytest.mark.parametrize("signal", [coarse, interpolated])
def test_the_alerts_of_such_a_series_do_not_depend_on_its_units(signal):
    for rng in trials(3):
        values = signal(rng, 3000)
        assert rows_of_alerts(values, 1000) == rows_of_alerts(32 + 1.8 * values, 1000)


def test_an_on_off_signal_that_had_only_short_pulses_alerts_when_it_stays_on():
    values = 1.0 * (np.isin(arange(2100) // 2, [100, 330, 470, 800]) | (arange(2100) >= 2000))
    assert min(rows_of_alerts(values, 2000)) < 2020


def test_a_noiseless_pump_alerts_at_a_speed_above_its_usual_ones():
    found = 0
    for rng in trials(5):
        speeds = np.repeat(np.tile([0.0, 40, 80, 40], 10), rng.integers(20, 200, 40))[:-1]
        found += bool(rows_of_alerts(np.r_[speeds, np.full(50, 95)], len(speeds)))
    assert found >= 3


@pytest.mark.parametrize("rate", [0.1, 0.13, 0.25])
@pytest.mark.parametrize("factor", [3, 0])
def test_a_counter_that_seldom_rises_alerts_once_when_its_rate_changes(rate, factor):
    counts = np.floor(np.where(arange(1200) < 1000, rate, factor * rate).cumsum() + 1e-9)
    [row] = rows_of_alerts(counts, 400, counter=True)
    assert 1000 <= row <= 1100


def test_a_counter_that_rises_at_random_raises_few_alerts():
    counters = [rng.poisson(rng.uniform(0.03, 0.5), 3000).cumsum() for rng in trials()]
    assert sum(len(rows_of_alerts(counts, 0, counter=True)) for counts in counters) <= 3
