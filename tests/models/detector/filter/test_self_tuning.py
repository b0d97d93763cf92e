"""The default filter, measured as rates over seeded trials and not as fixed alert positions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import arange

from models.detector.bank import Bank, detect
from models.detector.filter import state
from models.detector.settings import FilterSettings
from models.zone_offsets import utc_offsets

HOUR, MONDAY, TRIALS = 3_600_000_000, 1_704_067_200_000_000, 20


def hourly(n):
    return MONDAY + arange(n) * HOUR


def run(values, times=None, **settings):
    times = hourly(len(values)) if times is None else times
    found = detect(times, values, FilterSettings(**settings)).changes
    return [
        (change, *np.searchsorted(times, [change.onset, change.detected]).tolist())
        for change in found
    ]


def shifts(hours):
    return 10.0 * ((hours % 24 >= 6) & (hours % 24 < 22) & (hours % 168 < 120))


def switching(rng, n):
    return np.repeat(10.0 * (arange(n) % 2), rng.integers(15, 80, n))[:n] + 0.5 * rng.normal(size=n)


# name: (stream, size of the step that must be caught, times)
BACKGROUNDS = {
    "white": (lambda rng, n: rng.normal(size=n), 4, hourly),
    "tiny": (lambda rng, n: 1e-12 * rng.normal(size=n), 4e-12, hourly),
    "huge": (lambda rng, n: 1e12 + rng.normal(size=n), 4, hourly),
    "constant": (lambda rng, n: np.full(n, 7.0), 0.5, hourly),
    "quantised": (lambda rng, n: np.round(20 + 0.25 * rng.normal(size=n)), 1, hourly),
    "counts": (lambda rng, n: rng.poisson(1.5, n) * 1.0, 5, hourly),
    "spiky": (lambda rng, n: rng.normal(size=n) + 30 * (rng.random(n) < 0.01), 4, hourly),
    "walk": (lambda rng, n: rng.normal(size=n).cumsum(), 15, hourly),
    "trend": (lambda rng, n: rng.normal(size=n) + 0.3 * arange(n), 4, hourly),
    "noise that shrank": (
        lambda rng, n: rng.normal(size=n) * np.where(arange(n) < 500, 20, 1),
        4,
        hourly,
    ),
    "daily": (lambda rng, n: rng.normal(size=n) + 5 * np.sin(arange(n) * np.pi / 12), 4, hourly),
    "shifts": (lambda rng, n: rng.normal(size=n) + shifts(arange(n)), 4, hourly),
    "machine": (
        lambda rng, n: rng.normal(size=n) + 8 * np.sin(arange(n) * 2 * np.pi / 37.4),
        4,
        lambda n: arange(n) * 10**7,
    ),
    "monthly": (
        lambda rng, n: rng.normal(size=n) + 8 * np.sin(arange(n) * np.pi / 6),
        4,
        lambda n: (np.datetime64("1900-01") + arange(n)).astype("datetime64[us]").astype(np.int64),
    ),
    "irregular": (
        lambda rng, n: rng.normal(size=n),
        4,
        lambda n: np.random.default_rng(0).integers(1, 10**8, n).cumsum(),
    ),
    "long gap": (
        lambda rng, n: rng.normal(size=n),
        6,
        lambda n: hourly(n) + (arange(n) >= 1200) * 500 * HOUR,
    ),
}


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_a_background_raises_few_alerts_and_a_step_on_it_is_found_quickly(name):
    stream, size, times = BACKGROUNDS[name]
    rng, false_alerts, delays = np.random.default_rng(7), 0, []
    for _ in range(TRIALS):
        found = run(stream(rng, 1300) + size * (arange(1300) >= 1200), times(1300))
        false_alerts += sum(700 <= detected < 1200 for _, _, detected in found)
        delays.append(
            min((detected - 1200 for _, _, detected in found if detected >= 1200), default=99)
        )
    assert false_alerts <= 2
    assert np.median(delays) <= 4 and np.quantile(delays, 0.9) <= 15


@pytest.mark.parametrize("rows", [0, slice(3), 2, 7])
@pytest.mark.parametrize("extreme", [0, -9999])
def test_an_extreme_reading_at_power_up_does_not_hide_a_later_step(rows, extreme):
    for seed in range(TRIALS):
        values = 850 + np.random.default_rng(seed).normal(size=100) + 6 * (arange(100) >= 70)
        values[rows] = extreme
        assert [onset for _, onset, detected in run(values) if detected < 76] == [70]


def test_sensitivity_returns_soon_after_a_noisy_period():
    for seed in range(TRIALS):
        noise = np.random.default_rng(seed).normal(size=920) * np.where(arange(920) < 500, 100, 1)
        assert 900 in [onset for _, onset, _ in run(noise + 8 * (arange(920) >= 900))]


@pytest.mark.parametrize(("off", "length"), [(0, 200), (-9999, 30)])
def test_a_start_up_is_reported_at_its_true_level_and_hides_no_later_step(off, length):
    for seed in range(TRIALS):
        running = 850 + np.random.default_rng(seed).normal(size=130) + 6 * (arange(130) >= 100)
        (start, *_), (_, onset, _) = run(np.append(np.full(length, off), running))
        assert start.after == pytest.approx(850, abs=4) and onset == length + 100


def test_a_totaliser_is_quiet_until_it_stops():
    for seed in range(TRIALS):
        flow = np.random.default_rng(seed).normal(20, 1, 1020) * (arange(1020) < 1000)
        assert [(change.kind, detected) for change, _, detected in run(flow.cumsum())] == [
            ("slope", 1002)
        ]


def test_a_pump_that_runs_20_percent_higher_than_ever_raises_an_alert():
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        current = np.repeat(40.0 * (arange(99) % 2), rng.integers(20, 60, 99))[:1800]
        found = run(
            current * np.where(arange(1800) < 1500, 1, 1.2) + rng.normal(0, 0.5, 1800),
            arange(1800) * 10**7,
        )
        late = [
            (detected >= 1500, round(change.after))
            for change, _, detected in found
            if detected > 1000
        ]
        assert late[0] == (True, 48)


def test_a_tank_that_fills_at_irregular_times_is_quiet_until_it_overfills():
    false_alerts = caught = 0
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        ends = np.stack([rng.integers(100, 160, 18), rng.integers(30, 40, 18)], 1).cumsum()
        times = arange(ends[-1] + 100)
        level = np.interp(times, [0, *ends, ends[-1] + 15], [*[90, 20] * 18, 90, 120])
        found = [
            detected
            for _, _, detected in run(level + rng.normal(0, 0.3, len(times)), times * 10**7)
        ]
        false_alerts += sum(1500 < detected < ends[-1] for detected in found)
        caught += max(found) >= ends[-1]
    assert false_alerts <= TRIALS and caught >= 0.8 * TRIALS


@pytest.mark.parametrize("height", [8, 50, 1e9])
def test_a_spike_raises_nothing(height):
    assert not any(
        run(np.random.default_rng(seed).normal(size=300) + height * (arange(300) == 200))
        for seed in range(TRIALS)
    )


def test_a_six_sigma_step_raises_one_alert_with_the_right_levels():
    for seed in range(TRIALS):
        [(change, onset, _)] = run(
            50 + np.random.default_rng(seed).normal(size=330) + 6 * (arange(330) >= 200)
        )
        assert (change.kind, onset) == ("step", 200) and change.probability >= 0.95
        assert (change.before, change.after) == pytest.approx((50, 56), abs=0.6)


def test_a_slope_is_refined_to_its_kind_and_size():
    found = [
        run(np.random.default_rng(seed).normal(size=500) + 0.2 * (arange(500) - 399).clip(0))
        for seed in range(TRIALS)
    ]
    assert all(len(changes) == 1 and changes[0][0].kind == "slope" for changes in found)
    assert np.median([changes[0][0].magnitude for changes in found]) == pytest.approx(0.2, abs=0.01)


def test_a_short_ramp_is_one_step():
    found = [
        run(
            np.random.default_rng(seed).normal(size=600)
            + 12 * ((arange(600) - 300) / 15).clip(0, 1)
        )
        for seed in range(TRIALS)
    ]
    assert (
        np.mean([[change.kind for change, _, _ in changes] == ["step"] for changes in found]) >= 0.8
    )


def test_steps_in_quick_succession_are_each_found():
    values = np.random.default_rng(0).normal(size=400) + 7 * np.searchsorted(
        [300, 315, 330], arange(400), "right"
    )
    assert [onset for _, onset, _ in run(values)] == [300, 315, 330]


@pytest.mark.parametrize("new_level", [5, 20, -10])
def test_switching_between_known_levels_is_normal_and_a_new_level_is_not(new_level):
    rng, false_alerts, caught = np.random.default_rng(0), 0, 0
    for _ in range(TRIALS):
        found = run(np.append(switching(rng, 3000), rng.normal(new_level, 0.5, 60)))
        false_alerts += sum(1000 <= detected < 3000 for _, _, detected in found)
        caught += any(detected >= 3000 for _, _, detected in found)
    assert false_alerts <= 5 and caught >= TRIALS - 1


def test_a_clock_change_is_quiet_in_the_series_own_zone():
    times = hourly(8000)
    values = np.random.default_rng(0).normal(size=8000) + shifts(
        arange(8000) + utc_offsets("Europe/Berlin", times) // 3600
    )
    assert not [
        detected for _, _, detected in run(values, timezone="Europe/Berlin") if detected > 700
    ]


def test_a_counter_is_watched_as_a_rate_and_its_resets_are_no_change():
    counts = (
        np.random.default_rng(0).poisson(np.where(arange(600) < 400, 3600, 7200)).cumsum() % 500_000
    )
    [(change, onset, _)] = run(counts * 1.0, counter=True)
    assert onset == 400 and (change.before, change.after) == pytest.approx((1, 2), abs=0.02)


@pytest.mark.parametrize(
    ("settings", "onsets"),
    [
        ({"direction": "up"}, [200]),
        ({"direction": "down"}, [400]),
        ({"min_change": 10}, [400]),
        ({"min_change": 30}, []),
    ],
)
def test_direction_and_min_change_select_changes(settings, onsets):
    values = (
        np.random.default_rng(0).normal(size=600)
        + 6 * (arange(600) >= 200)
        - 20 * (arange(600) >= 400)
    )
    assert [onset for _, onset, _ in run(values, **settings)] == onsets


@st.composite
def eventful(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 10**6))), 500
    stream, size, _ = BACKGROUNDS[
        draw(st.sampled_from(["white", "counts", "spiky", "walk", "daily", "quantised"]))
    ]
    return stream(rng, n) + size * (rng.normal(size=n) * (rng.random(n) < 0.01)).cumsum()


def outline(found):
    return [(change.kind, onset, detected) for change, onset, detected in found]


@given(eventful())
def test_an_alert_depends_on_the_data_up_to_its_detection_and_on_nothing_later(values):
    for _, _, detected in run(values):
        assert run(values[: detected + 1])[-1][2] == detected
        assert detected not in [detected for _, _, detected in run(values[:detected])]


@given(eventful(), st.sampled_from([1e-12, 0.37, -1.0, 1e12]), st.sampled_from([0.0, -273.15, 1e4]))
def test_rescaling_or_shifting_changes_no_alert(values, scale, shift):
    assert outline(run(scale * (values + shift))) == outline(run(values))


@given(eventful(), st.lists(st.integers(1, 499), max_size=5), st.sampled_from(["auto", "hiradate"]))
def test_batching_and_checkpoints_change_nothing(values, cuts, preset):
    settings, saved, views = FilterSettings(preset=preset), None, []
    for part in np.split(arange(500), sorted(cuts)):
        bank = Bank()
        bank.add(settings)
        slot = bank.add(settings)
        if saved:
            bank.load(slot, saved)
        views.append(
            bank.step(np.full(len(part), slot), hourly(500)[part], values[part]).views.tobytes()
        )
        saved = bank.save(slot)
    assert b"".join(views) == detect(hourly(500), values, settings).views.tobytes()


@given(
    st.lists(
        st.tuples(
            st.floats(-1e100, 1e100), st.sampled_from([1, 10**6, HOUR, 10**14]), st.integers(1, 40)
        ),
        min_size=1,
        max_size=15,
    ),
    st.sampled_from(["auto", "hiradate"]),
)
def test_no_input_leaves_the_filter_unable_to_report(segments, preset):
    values, gaps, lengths = map(np.array, zip(*segments, strict=True))
    found = detect(
        np.repeat(gaps, lengths).cumsum(), np.repeat(values, lengths), FilterSettings(preset=preset)
    )
    assert all(np.isfinite(found.views[name]).all() for name in ("level", "slope", "band", "step"))
    assert all(
        np.isfinite([change.before, change.after, change.probability]).all()
        for change in found.changes
    )


def test_a_series_state_fits_in_16_kb():
    assert state.BYTES_PER_SERIES <= 16_000
