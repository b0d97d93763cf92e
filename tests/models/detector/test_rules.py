"""What is told and what is not, on signals like a plant's, as rates over seeded trials."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from models.detector import constants
from models.detector.replay.whole_series import find_alerts
from models.detector.rules import suppression_rules
from models.detector.rules.reasons import REASONS
from models.detector.settings import FilterSettings
from store.alerts import suppressions

A, TRIALS = np.arange, 20


def wander(rng, n, memory=30):
    phi = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=n))


def process(rng, n):
    """Unit spread, with swings at two time scales and a little noise."""
    return 0.8 * wander(rng, n, 40) + 0.55 * np.sin(A(n) / 230) + 0.1 * rng.normal(size=n)


def told(values, every=60, **settings):
    times = A(len(values)) * every * 10**6
    alerts, _ = find_alerts({"x": (times, np.asarray(values, float))}, FilterSettings(**settings))
    return [(a.change.detected // (every * 10**6), a.change, a.resolution) for a in alerts]


def trials(count=TRIALS):
    return map(np.random.default_rng, range(count))


def test_a_wandering_process_is_quiet():
    assert sum(row > 1000 for rng in trials() for row, *_ in told(process(rng, 4000))) <= 6


FAULTS = {
    "step": (lambda x, r: x + 4, {"step"}, 30),
    "drift": (lambda x, r: x + 7 * A(200) / 200, {"slope", "step"}, 200),
    "frozen": (lambda x, r: np.full(200, x[0]), {"frozen"}, 30),
    "erratic": (lambda x, r: x + r.normal(size=200), {"noise"}, 60),
    "oscillating": (lambda x, r: x + 1.5 * np.sin(A(200) * np.pi / 5), {"noise"}, 60),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_it_is_told_once_as_what_it_is(name):
    (fault, kinds, deadline), right = FAULTS[name], 0
    for rng in trials():
        values = process(rng, 3200)
        values[3000:] = fault(values[3000:], rng)
        found = [(row, c.kind) for row, c, _ in told(values) if row >= 3000]
        right += len(found) == 1 and found[0][0] < 3000 + deadline and found[0][1] in kinds
    assert right >= 0.8 * TRIALS


@pytest.mark.parametrize("slope", [0.05, 0.3])
def test_a_drift_that_goes_on_is_one_alert_at_every_time_scale(slope):
    ramp = slope * (A(2000) - 400).clip(0)
    counts = [len(told(rng.standard_t(3, 2000) + 1.7 * ramp, 3600)) for rng in trials()]
    assert counts.count(1) >= 0.9 * TRIALS


def test_a_trip_is_told_at_once_and_ends_no_earlier_alert():
    for rng in trials():
        values = 90 + 3 * process(rng, 3030) - 25 * (A(3030) >= 2500) - 45 * (A(3030) >= 3000)
        found = [(row, resolution) for row, _, resolution in told(values) if row >= 2500]
        assert (found[0], found[-1]) == ((2502, None), (3002, None))


def test_alerts_a_day_do_not_grow_with_the_polling_rate_and_a_drift_is_caught_at_each():
    seconds, fault = 4 * 86400, 12_000
    counts = dict.fromkeys((1, 10, 60), 0)
    for rng in trials(3):
        x = wander(rng, seconds, 1800) + 0.3 * wander(rng, seconds, 60)
        x += 0.1 * rng.normal(size=seconds) + 8 * ((A(seconds) - seconds) / fault + 1).clip(0)
        for every in counts:
            times = [row * every for row, *_ in told(x[::every], every)]
            counts[every] += sum(time < seconds - fault for time in times)
            assert max(times) >= seconds - fault
    assert max(counts.values()) <= counts[60] + 2


def test_a_pump_that_stays_off_far_longer_than_ever_is_frozen_until_it_starts():
    right = 0
    for rng in trials():
        running = np.repeat(A(60) % 2, rng.integers(30, 60, 60))
        current = 40 * np.r_[running, np.zeros(400), np.ones(20)]
        found = told(current + rng.normal(0, 0.5, len(current)))
        late = [(row > len(running) + 60, c.kind, end) for row, c, end in found if row > 1000]
        right += late == [(True, "frozen", "returned")]
    assert right >= 0.9 * TRIALS


def test_interpolated_stretches_are_no_news():
    knots = A(0, 3001, 10)
    found = [told(np.interp(A(3000), knots, rng.normal(size=301))) for rng in trials()]
    assert sum(row > 300 for own in found for row, *_ in own) <= 4


def test_the_step_back_pages_under_2_in_100():
    fault, paged = 3 * ((A(700) >= 520) & (A(700) < 600)), 0
    for rng in trials(200):
        found = told(rng.normal(size=700) + fault)
        paged += any(row >= 600 and end != "recovery" for row, _, end in found)
    assert paged < 4


def test_a_return_ends_the_faults_alerts_and_leaves_none_of_its_own_open():
    fault = np.interp(A(1400), [900, 905, 1000, 1040, 1200, 1230], [0, 8, 8, 20, 20, 0])
    for rng in trials():
        ends = [end for row, _, end in told(fault + wander(rng, 1400, 2)) if row >= 900]
        assert ends and None not in ends


def test_a_rise_that_levels_off_is_never_on_the_low_side():
    for rng in trials():
        found = told(3 + 3 * ((A(1000) - 500) / 220).clip(0, 1) + rng.normal(0, 0.09, 1000), 1)
        assert found and all(c.side > 0 and end != "returned" for _, c, end in found)


def test_before_and_after_are_values_that_the_series_had():
    hour, steps = A(1000) / 2 % 24, 0
    for rng in trials():
        values = 8 + 11 * ((hour >= 6) & (hour < 22) & (A(1000) % 336 < 240))
        values = values + rng.normal(0, 0.35, 1000)
        for c in (c for _, c, _ in told(values, 1800) if c.kind != "slope"):
            steps += 1
            assert values.min() - 1e-9 <= min(c.before, c.after)
            assert max(c.before, c.after) <= values.max() + 1e-9
    assert steps


@given(st.floats(allow_nan=False, allow_infinity=False), st.integers(0, 500), st.integers(1, 2))
def test_no_finite_reading_blinds_a_filter(wild, place, length):
    values = 20 + np.random.default_rng(place).normal(0, 0.1, 720) + 5 * (A(720) >= 700)
    values[place : place + length] = wild
    row, change, _ = told(values)[-1]
    assert 700 <= row <= 703 and (change.before, change.after) == pytest.approx((20, 25), abs=0.5)


@given(st.floats(-1e100, 1e100), st.integers(50, 400), st.integers(3, 60))
def test_nor_does_a_run_of_them(wild, place, length):
    values = 20 + np.random.default_rng(place).normal(0, 0.1, 1030) + 5 * (A(1030) >= 1000)
    values[place : place + length] = wild
    assert told(values)[-1][0] >= 1000


def test_every_rule_has_its_reason_in_words():
    named = {rule.__name__ for rule in (*suppression_rules.ALWAYS, *suppression_rules.ORDINARY)}
    assert named | {suppression_rules.ON_ITS_WAY_BACK, suppressions.NOT_A_FAULT} == set(REASONS)


def test_the_table_of_constants_stays_under_200():
    def count(value):
        return (
            sum(map(count, value.values())) if isinstance(value, dict) else np.count_nonzero(value)
        )

    assert sum(count(v) for name, v in vars(constants).items() if name.isupper()) < 200
