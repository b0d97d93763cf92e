"""Forecasts of typical plant series: calendar cycles, jumps, bounds and first passage times."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from models.detector.settings import FilterSettings
from models.forecast import methods
from models.forecast.forecasters import analogues, bass
from models.forecast.forecasters.auto import candidate_selection
from models.forecast.forecasters.auto.candidates import exponential_smoothing, nearest_neighbours
from models.forecast.numerics import error_model, linear_gaussian
from models.forecast.options import METHODS
from models.forecast.preprocessing import jumps, seasonality
from models.forecast.preprocessing.seasonal_profiles import Cycle
from models.forecast.task import Task
from models.zone_offsets import utc_offsets

MINUTE, HOUR, DAY = 60_000_000, 3_600_000_000, 86_400_000_000
MONDAY = np.datetime64("2026-03-02", "us").astype(np.int64)
LIMITS = ("floor", "ceiling", "until")


def forecast(method, y, horizon, times=None, zone="UTC", **options):
    limits = {name: options.pop(name) for name in LIMITS if name in options}
    task = Task(y, horizon, 0.9, times, FilterSettings(timezone=zone), recent=2000, **limits)
    return methods.forecast(method, task, METHODS[method](**options))


def noisy(truth, deviation=1.0, seed=0):
    return truth + np.random.default_rng(seed).normal(0, deviation, len(truth))


def shifts(times, zone="UTC"):
    """80 from 06:00 to 18:00 on weekdays, and 20 otherwise."""
    local = times + 1_000_000 * utc_offsets(zone, times) - MONDAY
    return 20.0 + 60 * ((local // DAY % 7 < 5) & (abs(local % DAY // HOUR - 11.5) < 6))


@pytest.mark.parametrize(
    ("method", "minutes", "days"),
    [("auto", 5, 7), ("auto", 7, 10), ("auto", 1, 4), ("dlm", 5, 7), ("particle", 5, 7)],
)
def test_a_daily_cycle_is_continued_at_any_sampling_interval(method, minutes, days):
    n = days * 1440 // minutes
    times = MONDAY + minutes * MINUTE * np.arange(n + 200)
    truth = 50 + 10 * np.sin(2 * np.pi * (times % DAY) / DAY)
    result = forecast(method, noisy(truth[:n]), 200, times)
    assert np.abs(result.mean - truth[n:]).mean() < 0.3
    assert [cycle["name"] for cycle in result.model["cycles"]] == ["day"]


@pytest.mark.parametrize("method", ["auto", "dlm", "particle"])
def test_shifts_stop_for_the_weekend_and_resume_on_monday(method):
    times = MONDAY + HOUR // 2 * np.arange(29 * 48)
    truth, n = shifts(times), 26 * 48
    y = noisy(truth[:n], 2.0)
    y[500:560] = np.nan
    assert np.abs(forecast(method, y, 3 * 48, times).mean - truth[n:]).mean() < 1.2


def test_one_weekend_seen_is_enough_to_expect_the_next():
    times = MONDAY + HOUR // 4 * np.arange(14 * 96)
    result = forecast("auto", noisy(shifts(times)[: 12 * 96], 2.0), 192, times)
    assert np.abs(result.mean - 20).mean() < 2


def test_a_cycle_on_a_falling_level_keeps_its_size():
    t = np.arange(1500)
    truth = 200 - 0.08 * t + 6 * np.sin(2 * np.pi * t / 144)
    result = forecast("auto", noisy(truth[:1000], 0.5), 500, MONDAY + 10 * MINUTE * t)
    assert result.mean == pytest.approx(truth[1000:], abs=0.6)


@pytest.mark.parametrize("start", ["2026-03-02", "2026-09-28"])
def test_a_shift_keeps_its_hour_when_the_clocks_change(start):
    times = np.datetime64(start, "us").astype(np.int64) + HOUR * np.arange(30 * 24)
    truth, n = shifts(times, "Europe/Berlin"), 26 * 24
    assert len(set(utc_offsets("Europe/Berlin", times[n:]))) == 2
    result = forecast("auto", noisy(truth[:n]), 96, times, "Europe/Berlin")
    assert np.abs(result.mean - truth[n:]).max() < 4


def test_a_shift_that_starts_early_or_late_is_no_jump():
    t, rng = np.arange(10 * 720), np.random.default_rng(0)
    y = noisy(20.0 + 60 * (abs(t % 720 - 360 + rng.integers(-15, 15, 10)[t // 720]) < 150), 0.5)
    cycles = seasonality.find_cycles(Task(y, 0, times=MONDAY + 2 * MINUTE * t))
    assert [cycle.name for cycle in cycles] == ["day"]
    assert not jumps.find(y, cycles).any() and jumps.find(y, []).any()


def test_lights_that_go_on_and_off_at_odd_hours_are_still_off_at_night():
    t, rng = np.arange(7 * 720), np.random.default_rng(0)
    on, off, away = (rng.integers(low, low + 150, 7)[t // 720] for low in (120, 480, 300))
    is_lit = (on <= t % 720) & (t % 720 < off) & (abs(t % 720 - away) > 10)
    n = 6 * 720 + on[-1] + 15
    result = forecast(
        "auto", noisy(400.0 * is_lit[:n]), 720, MONDAY + 2 * MINUTE * np.arange(n + 720)
    )
    assert result.mean[7 * 720 - n :][:100].max() < 60
    assert not any("jumped" in warning for warning in result.warnings)


def test_a_long_period_that_is_not_a_calendar_cycle_is_detected():
    truth = 5 * np.sin(2 * np.pi * np.arange(4000) / 650)
    result = forecast("auto", noisy(truth[:3500]), 500)
    assert result.model["season"] == pytest.approx(650, abs=3)
    assert np.abs(result.mean - truth[3500:]).mean() < 0.3


def test_a_day_that_began_at_half_load_is_forecast_like_others_that_did():
    loads, t = np.append(np.random.default_rng(0).choice([0, 40, 80], 80), 40), np.arange(81 * 24)
    truth, n = 10.0 + loads[t // 24] * (t % 24 >= 6) * np.where(t % 24 < 14, 0.3, 1), 80 * 24 + 10
    result = forecast("auto", noisy(truth[:n]), 14, MONDAY + HOUR * t)
    assert result.model["winner"] == "like days"
    assert np.abs(result.mean - truth[n:]).mean() < 1


def test_the_fft_distances_between_windows_match_direct_sums():
    y, weights = noisy(np.full(200, 1e3)), np.exp(-np.arange(24) / (nearest_neighbours.MEMORY * 24))
    squares = (np.lib.stride_tricks.sliding_window_view(y, 24) - y[-24:])[:, ::-1] ** 2
    plain = np.average(squares, axis=1, weights=weights)
    assert nearest_neighbours._distances(y, 24, 24)[23:] == pytest.approx(plain, abs=1e-9)


@pytest.mark.parametrize(("period", "count"), [(2, 3), (3, 5), (24, 36), (288, 432)])
def test_nearest_neighbours_forecast_far_ahead_from_one_and_a_half_cycles(period, count):
    phase = np.arange(count + 1000) % period
    found = nearest_neighbours.forecast(phase[:count] * 1.0, 1000, Cycle("day", period, phase))
    assert found == pytest.approx(phase[count:])


def test_a_random_walk_is_seldom_mistaken_for_a_cycle():
    walks = np.random.default_rng(0).normal(size=(40, 600)).cumsum(axis=1)
    assert (
        sum(bool(seasonality.find_cycles(Task(y, 0, times=HOUR * np.arange(600)))) for y in walks)
        <= 1
    )


def test_a_history_too_short_for_a_daily_cycle_gives_a_warning():
    result = forecast("dlm", noisy(np.full(200, 9.0)), 100, MONDAY + 5 * MINUTE * np.arange(300))
    assert "too short to show a cycle over the day" in result.warnings[0]
    assert "season of 24" in forecast("auto", noisy(np.full(8, 9.0)), 3, season=24).warnings[0]


FALLING = noisy(90 - 0.6 * np.arange(100), 0.2)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"bass"}))
def test_a_draining_tank_reaches_a_value_on_time_and_stops_at_zero(method):
    result = forecast(method, FALLING, 80, until=12)
    step, earliest, latest, probability = result.reaches
    assert earliest <= 31 <= latest and abs(step - 31) <= 1 and latest - earliest < 12
    assert probability > 0.99 and result.lower.min() == 0 and "stops at 0" in result.warnings[-1]
    assert forecast(method, FALLING, 10, until=12).reaches == (None, None, None, 0)


@pytest.mark.parametrize("method", METHODS)
def test_no_value_passes_the_floor_or_the_ceiling(method):
    y = noisy(100 / (1 + np.exp(3 - np.arange(40) / 8)), 0.5)
    result = forecast(method, y, 30, floor=86, ceiling=88, until=95)
    assert result.lower.min() >= 86 and result.upper.max() <= 88 and not result.reaches.probability
    assert "beyond the floor or the ceiling" in result.warnings[-1]


def test_a_meter_that_idles_just_below_zero_has_a_floor_and_a_falling_one_does_not():
    wind = np.sin(np.arange(600) / 30 + noisy(np.zeros(600), 0.1).cumsum())
    power = noisy(3000 * wind.clip(0), 1.0)
    assert forecast("dlm", power, 100).lower.min() == power.min() < 0
    assert forecast("dlm", noisy(np.linspace(90, -0.3, 300), 0.1), 100).mean[-1] < -25


def test_a_negative_floor_or_until_removes_the_default_floor():
    assert forecast("dlm", FALLING, 80, until=-6).reaches.step == pytest.approx(61, abs=1)
    assert forecast("dlm", FALLING, 80, floor=-5).mean[-1] == -5


@pytest.mark.parametrize(
    ("method", "options"),
    [("auto", {}), ("dlm", {"trend": "level"}), ("dlm", {"trend": "live"}), ("particle", {})],
)
def test_the_probability_of_reaching_a_value_matches_the_reflection_principle(method, options):
    """A random walk touches a value about twice as often as it ends beyond that value."""
    y = 500 + np.random.default_rng(3).normal(size=1500).cumsum()
    result = forecast(method, y, 100, until=y[-1] + 10, **options)
    drift, barrier = (result.mean[-1] - y[-1]) / 10, 1.058  # in sigmas, with Siegmund's correction
    exact = stats.norm.sf(barrier - drift) + np.exp(2 * drift * barrier) * stats.norm.sf(
        barrier + drift
    )
    assert result.reaches.probability == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize(
    ("method", "options"),
    [("regression", {}), ("regression", {"errors": "ar1", "log": True}), ("dlm", {"season": 4})],
)
def test_simulated_paths_fill_the_exact_interval(method, options):
    result = forecast(method, noisy(50 + np.arange(60) / 5), 12, until=70, **options)
    inside = (result.lower <= result.paths) & (result.paths <= result.upper)
    assert inside.mean(axis=0) == pytest.approx(0.9, abs=0.03)


def test_bass_and_analogues_estimate_when_a_value_is_reached():
    totals = bass.adoptions(10_000, 0.02, 0.45, 20).cumsum()
    reach = forecast("bass", noisy(totals[:10], 10), 10, cumulative=True, until=9600).reaches
    assert reach.step == np.argmax(totals >= 9600) + 1 - 10
    task = Task(np.array([10.0, 21, 29, 40]), 4, until=65)
    older = {"fax": np.arange(10.0, 90, 10)}
    assert (
        methods.run_with_bounds(task, lambda: analogues.forecast(task, older, 1)).reaches.step == 3
    )


def test_simulated_paths_have_the_kalman_filters_variance():
    T, q = np.array([[1.0, 1.0], [0.0, 0.9]]), np.array([0.3, 0.05])
    system = linear_gaussian.System(
        T, np.array([1.0, 0.0]), q, 1.0, np.full(2, linear_gaussian.DIFFUSE_VARIANCE)
    )
    last = linear_gaussian.run(system, noisy(np.zeros(400)).cumsum(), 2, 10)
    paths = linear_gaussian.simulate(system, last, 40_000, np.random.default_rng(0))
    assert paths.var(axis=0) == pytest.approx(last.variance, rel=0.04)


@pytest.mark.parametrize("seed", range(8))
def test_a_refilled_tank_falls_at_its_latest_rate(seed):
    lengths = np.random.default_rng(seed).integers(250, 500, 4)
    y = np.concatenate([*(np.linspace(90, 8, n) for n in lengths), 90 - 0.2 * np.arange(150)])
    times = MONDAY + 10 * MINUTE * np.arange(len(y) + 400)
    result = forecast("auto", noisy(y, 0.3, seed), 400, times, until=10)
    assert result.reaches.step == pytest.approx(251, abs=10) and not result.model["cycles"]
    assert any("jumped 4 time(s)" in warning for warning in result.warnings)


@pytest.mark.parametrize("size", [5, 40])
def test_a_new_set_point_is_not_expected_to_return(size):
    y = noisy(50.0 + size * (np.arange(400) >= 390))
    assert forecast("auto", y, 50).mean == pytest.approx(50 + size, abs=1)


def use_candidates(monkeypatch, candidates):
    monkeypatch.setattr(candidate_selection, "candidates_for", lambda series, seed: candidates)


def test_candidates_that_disagree_are_not_averaged(monkeypatch):
    def candidate(name, prior, last):
        """A candidate that is right in every backtest trial, and then forecasts `last`."""
        return candidate_selection.Candidate(
            name, prior, lambda window: np.full(5, last if window.n == 50 else 0.95)
        )

    use_candidates(monkeypatch, [candidate("up", 1.1, 2.0), candidate("down", 1.0, 0.2)])
    y = noisy(np.full(50, 50.0))
    result = forecast("auto", y, 5)
    assert result.mean == pytest.approx(2 * y.max()) and "down" in result.warnings[0]


def test_the_interval_widens_when_candidates_differ(monkeypatch):
    def width(distance):
        def method(sign):
            return lambda window: np.full(5, 0.96 + sign * distance * (window.n == 200))

        pair = [candidate_selection.Candidate(str(sign), 1.0, method(sign)) for sign in (-1, 1)]
        use_candidates(monkeypatch, pair)
        result = forecast("auto", noisy(np.full(200, 50.0)), 5)
        return np.mean(result.upper - result.lower)

    assert width(0.015) > 1.05 * width(0.0)


def test_spare_parts_are_forecast_at_their_rate_and_never_below_zero():
    rng = np.random.default_rng(0)
    y = rng.integers(2, 9, 300) * (rng.random(300) < 0.15) * 1.0
    result = forecast("auto", y, 28, until=1)
    assert result.model["winner"] == "intermittent"
    assert result.mean == pytest.approx(0.75, abs=0.2) and not result.lower.any()
    chance = result.model["winner_model"]["probability"]
    assert result.reaches.step == pytest.approx(stats.geom.median(chance), abs=1)


def test_a_machine_that_stops_and_a_dark_solar_array_are_not_intermittent():
    t = np.arange(480)
    running = np.repeat(np.random.default_rng(0).random(24) < 0.5, 20) * noisy(np.full(480, 30.0))
    for y in (running, np.sin(2 * np.pi * t / 24).clip(0) * noisy(np.full(480, 30.0))):
        assert forecast("auto", y, 5).model["winner"] != "intermittent"


def test_bass_is_tried_only_on_what_looks_like_diffusion():
    def tried(y):
        return "bass" in {row["method"] for row in forecast("auto", y, 3).model["backtest"]}

    assert tried(noisy(bass.adoptions(10_000, 0.02, 0.45, 13), 10))
    assert not tried(noisy(5 + 3.0 * np.arange(20))) and not tried(1.2 ** np.arange(20))
    assert not tried(np.append(0.1, np.random.default_rng(0).exponential(5, 40)))
    random_walk = np.exp(noisy(np.zeros(40), 0.06, 1).cumsum())
    assert not tried(random_walk * np.interp(np.arange(40), [0, 28, 39], [1, 10, 8]))


def test_smoothing_at_one_grid_point_matches_statsmodels():
    y, (alpha, beta, phi) = noisy(20 + 0.5 * np.arange(40)), (0.3, 0.06, 0.9)
    model = sm.tsa.ETSModel(y, trend="add", damped_trend=True)
    fixed = {"smoothing_level": alpha, "smoothing_trend": beta, "damping_trend": phi}
    with model.fix_params(fixed):
        reference = model.fit(disp=False).forecast(5)
    grid = np.array([[alpha], [beta], [phi]])
    assert exponential_smoothing.forecast(y, 5, grid) == pytest.approx(reference, abs=1e-3)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_error_model_extrapolates_noise_random_walks_and_slope_errors(power):
    draws, leads = np.random.default_rng(0).normal(size=(2000, 10)), np.arange(1, 31)
    errors = {0: draws, 0.5: draws.cumsum(axis=1), 1: draws[:, :1] * leads[:10]}[power]
    fitted = error_model.fit(errors, 2000)
    assert fitted.deviations(30) == pytest.approx(leads**power, rel=0.15)
    paths = fitted.simulate(30, np.random.default_rng(0))
    assert paths.std(axis=0) == pytest.approx(fitted.deviations(30), rel=0.1)
