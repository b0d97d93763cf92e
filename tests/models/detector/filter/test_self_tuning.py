"""What the default filter does, as rates over seeded trials rather than pinned alarm positions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.detector.bank import Bank, detect
from models.detector.checkpoints import DamagedCheckpoint
from models.detector.filter import state
from models.detector.settings import FilterSettings
from models.zone_offsets import utc_offsets

HOUR, MONDAY, TRIALS = 3_600_000_000, 1_704_067_200_000_000, 20
A = np.arange


def hourly(n):
    return MONDAY + A(n) * HOUR


def run(values, times=None, **settings):
    times = hourly(len(values)) if times is None else times
    found = detect(times, values, FilterSettings(**settings)).changes
    return [(c, *np.searchsorted(times, [c.onset, c.detected]).tolist()) for c in found]


def shifts(hours):
    return 10.0 * ((hours % 24 >= 6) & (hours % 24 < 22) & (hours % 168 < 120))


def switching(rng, n):
    return np.repeat(10.0 * (A(n) % 2), rng.integers(15, 80, n))[:n] + 0.5 * rng.normal(size=n)


# name: (stream, size of the step that must be caught, times)
BACKGROUNDS = {
    "white": (lambda r, n: r.normal(size=n), 4, hourly),
    "tiny": (lambda r, n: 1e-12 * r.normal(size=n), 4e-12, hourly),
    "huge": (lambda r, n: 1e12 + r.normal(size=n), 4, hourly),
    "constant": (lambda r, n: np.full(n, 7.0), 0.5, hourly),
    "quantised": (lambda r, n: np.round(20 + 0.25 * r.normal(size=n)), 1, hourly),
    "counts": (lambda r, n: r.poisson(1.5, n) * 1.0, 5, hourly),
    "spiky": (lambda r, n: r.normal(size=n) + 30 * (r.random(n) < 0.01), 4, hourly),
    "walk": (lambda r, n: r.normal(size=n).cumsum(), 15, hourly),
    "trend": (lambda r, n: r.normal(size=n) + 0.3 * A(n), 4, hourly),
    "noise that shrank": (lambda r, n: r.normal(size=n) * np.where(A(n) < 500, 20, 1), 4, hourly),
    "daily": (lambda r, n: r.normal(size=n) + 5 * np.sin(A(n) * np.pi / 12), 4, hourly),
    "shifts": (lambda r, n: r.normal(size=n) + shifts(A(n)), 4, hourly),
    "machine": (
        lambda r, n: r.normal(size=n) + 8 * np.sin(A(n) * 2 * np.pi / 37.4),
        4,
        lambda n: A(n) * 10**7,
    ),
    "monthly": (
        lambda r, n: r.normal(size=n) + 8 * np.sin(A(n) * np.pi / 6),
        4,
        lambda n: (np.datetime64("1900-01") + A(n)).astype("datetime64[us]").astype(np.int64),
    ),
    "irregular": (
        lambda r, n: r.normal(size=n),
        4,
        lambda n: np.random.default_rng(0).integers(1, 10**8, n).cumsum(),
    ),
    "long gap": (
        lambda r, n: r.normal(size=n),
        6,
        lambda n: hourly(n) + (A(n) >= 1200) * 500 * HOUR,
    ),
}


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_it_is_quiet_on_a_background_and_quick_on_a_step_above_it(name):
    stream, size, times = BACKGROUNDS[name]
    rng, false, delays = np.random.default_rng(7), 0, []
    for _ in range(TRIALS):
        found = run(stream(rng, 1300) + size * (A(1300) >= 1200), times(1300))
        false += sum(700 <= detected < 1200 for _, _, detected in found)
        delays.append(
            min((detected - 1200 for _, _, detected in found if detected >= 1200), default=99)
        )
    assert false <= 2
    assert np.median(delays) <= 4 and np.quantile(delays, 0.9) <= 15


@pytest.mark.parametrize("place", [0, slice(3), 2, 7])
@pytest.mark.parametrize("wild", [0, -9999])
def test_a_wild_reading_at_power_up_does_not_blind_it(place, wild):
    for seed in range(TRIALS):
        values = 850 + np.random.default_rng(seed).normal(size=100) + 6 * (A(100) >= 70)
        values[place] = wild
        assert [onset for _, onset, detected in run(values) if detected < 76] == [70]


def test_it_is_soon_sharp_again_after_a_turbulent_stretch():
    for seed in range(TRIALS):
        noise = np.random.default_rng(seed).normal(size=920) * np.where(A(920) < 500, 100, 1)
        assert 900 in [onset for _, onset, _ in run(noise + 8 * (A(920) >= 900))]


@pytest.mark.parametrize(("off", "length"), [(0, 200), (-9999, 30)])
def test_a_start_up_is_told_at_its_true_level_and_hides_no_later_step(off, length):
    for seed in range(TRIALS):
        running = 850 + np.random.default_rng(seed).normal(size=130) + 6 * (A(130) >= 100)
        (start, *_), (_, onset, _) = run(np.append(np.full(length, off), running))
        assert start.after == pytest.approx(850, abs=4) and onset == length + 100


def test_a_totaliser_is_quiet_until_it_stops():
    for seed in range(TRIALS):
        flow = np.random.default_rng(seed).normal(20, 1, 1020) * (A(1020) < 1000)
        assert [(c.kind, detected) for c, _, detected in run(flow.cumsum())] == [("slope", 1002)]


def test_a_pump_that_runs_a_fifth_higher_than_it_ever_has_is_told():
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        current = np.repeat(40.0 * (A(99) % 2), rng.integers(20, 60, 99))[:1800]
        found = run(
            current * np.where(A(1800) < 1500, 1, 1.2) + rng.normal(0, 0.5, 1800), A(1800) * 10**7
        )
        late = [(detected >= 1500, round(c.after)) for c, _, detected in found if detected > 1000]
        assert late[0] == (True, 48)


def test_a_tank_that_fills_at_irregular_times_is_quiet_until_it_overfills():
    false = told = 0
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        ends = np.stack([rng.integers(100, 160, 18), rng.integers(30, 40, 18)], 1).cumsum()
        times = A(ends[-1] + 100)
        level = np.interp(times, [0, *ends, ends[-1] + 15], [*[90, 20] * 18, 90, 120])
        found = [d for _, _, d in run(level + rng.normal(0, 0.3, len(times)), times * 10**7)]
        false += sum(1500 < detected < ends[-1] for detected in found)
        told += max(found) >= ends[-1]
    assert false <= TRIALS and told >= 0.8 * TRIALS


@pytest.mark.parametrize("height", [8, 50, 1e9])
def test_a_spike_raises_nothing(height):
    assert not any(
        run(np.random.default_rng(s).normal(size=300) + height * (A(300) == 200))
        for s in range(TRIALS)
    )


def test_a_six_sigma_step_raises_exactly_one_alert_that_says_from_what_to_what():
    for seed in range(TRIALS):
        [(change, onset, _)] = run(
            50 + np.random.default_rng(seed).normal(size=330) + 6 * (A(330) >= 200)
        )
        assert (change.kind, onset) == ("step", 200) and change.probability >= 0.95
        assert (change.before, change.after) == pytest.approx((50, 56), abs=0.6)


def test_a_slope_is_refined_to_its_kind_and_size():
    found = [
        run(np.random.default_rng(s).normal(size=500) + 0.2 * (A(500) - 399).clip(0))
        for s in range(TRIALS)
    ]
    assert all(len(own) == 1 and own[0][0].kind == "slope" for own in found)
    assert np.median([own[0][0].magnitude for own in found]) == pytest.approx(0.2, abs=0.01)


def test_a_short_ramp_is_one_step():
    found = [
        run(np.random.default_rng(s).normal(size=600) + 12 * ((A(600) - 300) / 15).clip(0, 1))
        for s in range(TRIALS)
    ]
    assert np.mean([[c.kind for c, _, _ in own] == ["step"] for own in found]) >= 0.8


def test_it_is_ready_at_once_for_the_next_change():
    values = np.random.default_rng(0).normal(size=400) + 7 * np.searchsorted(
        [300, 315, 330], A(400), "right"
    )
    assert [onset for _, onset, _ in run(values)] == [300, 315, 330]


@pytest.mark.parametrize("new_level", [5, 20, -10])
def test_switching_between_known_levels_is_normal_and_a_new_level_is_not(new_level):
    rng, false, caught = np.random.default_rng(0), 0, 0
    for _ in range(TRIALS):
        found = run(np.append(switching(rng, 3000), rng.normal(new_level, 0.5, 60)))
        false += sum(1000 <= detected < 3000 for _, _, detected in found)
        caught += any(detected >= 3000 for _, _, detected in found)
    assert false <= 5 and caught >= TRIALS - 1


def test_a_clock_change_is_quiet_in_the_series_own_zone():
    times = hourly(8000)
    values = np.random.default_rng(0).normal(size=8000) + shifts(
        A(8000) + utc_offsets("Europe/Berlin", times) // 3600
    )
    assert not [d for _, _, d in run(values, timezone="Europe/Berlin") if d > 700]


def test_a_counter_is_watched_as_a_rate_and_its_resets_are_no_change():
    counts = np.random.default_rng(0).poisson(np.where(A(600) < 400, 3600, 7200)).cumsum() % 500_000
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
def test_direction_and_least_change_choose_among_changes(settings, onsets):
    values = np.random.default_rng(0).normal(size=600) + 6 * (A(600) >= 200) - 20 * (A(600) >= 400)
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
def test_cutting_the_input_at_detection_still_gives_the_alert_and_sooner_does_not(values):
    for _, _, detected in run(values):
        assert run(values[: detected + 1])[-1][2] == detected
        assert detected not in [d for _, _, d in run(values[:detected])]


@given(eventful(), st.sampled_from([1e-12, 0.37, -1.0, 1e12]), st.sampled_from([0.0, -273.15, 1e4]))
def test_rescaling_or_shifting_changes_no_alert(values, scale, shift):
    assert outline(run(scale * (values + shift))) == outline(run(values))


@given(eventful(), st.lists(st.integers(1, 499), max_size=5), st.sampled_from(["auto", "hiradate"]))
def test_batching_and_checkpoints_change_nothing(values, cuts, preset):
    settings, saved, views = FilterSettings(preset=preset), None, []
    for part in np.split(A(500), sorted(cuts)):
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
def test_no_input_leaves_the_filter_unable_to_report(stretches, preset):
    values, gaps, lengths = map(np.array, zip(*stretches, strict=True))
    found = detect(
        np.repeat(gaps, lengths).cumsum(), np.repeat(values, lengths), FilterSettings(preset=preset)
    )
    assert all(np.isfinite(found.views[name]).all() for name in ("level", "slope", "band", "step"))
    assert all(np.isfinite([c.before, c.after, c.probability]).all() for c in found.changes)


def test_a_damaged_checkpoint_is_noticed():
    bank = Bank()
    saved = bank.save(bank.add(FilterSettings()))
    with pytest.raises(DamagedCheckpoint):
        bank.load(0, saved[:100] + b"x" + saved[101:])


def test_a_series_state_fits_in_16_kb():
    assert state.BYTES_PER_SERIES <= 16_000
