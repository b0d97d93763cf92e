"""Conformance tests that every forecast method must pass, and tests of preprocessing."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from models.errors import Unsuitable
from models.forecast import methods
from models.forecast.forecasters import live_filter
from models.forecast.options import METHODS
from models.forecast.preprocessing import outliers, seasonality, time_grid
from models.forecast.task import Task

T = np.arange(60)
HUMP = 20 + 100 * np.exp(-(((T - 35) / 18) ** 2)) + np.random.default_rng(0).normal(size=60)
each_method = pytest.mark.parametrize("method", METHODS)


def forecast(method, y, horizon=5, level=0.9, **options):
    return methods.forecast(
        method, Task(np.array(y, float), horizon, level), METHODS[method](**options)
    )


def check(result, horizon):
    assert result.mean.shape == result.lower.shape == result.upper.shape == (horizon,)
    assert np.isfinite([result.lower, result.upper]).all()
    assert (result.lower <= result.mean).all() and (result.mean <= result.upper).all()
    assert json.dumps(result.model, allow_nan=False) != "{}"


@each_method
def test_a_method_needs_no_options_is_reproducible_and_widens_with_the_level(method):
    first, again, wider = (forecast(method, HUMP, level=level) for level in (0.9, 0.9, 0.99))
    check(first, 5)
    assert (first.lower == again.lower).all() and first.model == again.model
    assert (wider.upper - wider.lower > first.upper - first.lower).all()
    assert abs(first.mean[0] - HUMP[-1]) < 15


@each_method
@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_forecast_scales_with_the_data(method, scale):
    assert forecast(method, scale * HUMP).mean == pytest.approx(
        scale * forecast(method, HUMP).mean, rel=0.02
    )


@each_method
def test_a_series_that_is_too_short_is_refused_with_the_reason(method):
    with pytest.raises(Unsuitable, match="too short"):
        forecast(method, [1, 2])


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"bass"}))
def test_a_constant_series_stays_constant_and_gaps_are_bridged(method):
    assert forecast(method, [7] * 30).mean == pytest.approx(7)
    line = np.where(
        (T % 7 == 3) | (T > 57), np.nan, T + np.random.default_rng(1).normal(0, 0.05, 60)
    )
    assert forecast(method, line, 1).mean == pytest.approx(60, abs=1.5)


@each_method
@settings(max_examples=25)
@given(
    st.lists(
        st.none() | st.sampled_from([0.0, 1.0, 1e-300, 1e100]) | st.floats(-1e6, 1e6), max_size=25
    )
)
def test_any_values_give_a_finite_forecast_or_a_refusal(method, values):
    try:
        check(forecast(method, values, 3), 3)
    except Unsuitable as reason:
        assert len(str(reason)) > 10


@pytest.mark.parametrize("period", [0, 4, 12, 24, 50])
def test_a_season_is_found_only_where_there_is_one(period):
    rng, t = np.random.default_rng(period), np.arange(400)
    y = (
        0.1 * rng.normal(size=400).cumsum()
        + rng.normal(size=400)
        + (4 * np.sin(2 * np.pi * t / period) if period else 0)
    )
    assert seasonality.shortest_period(y) == period


def test_dlm_forecasts_from_the_level_after_a_recent_step():
    y = np.random.default_rng(0).normal(size=300) + 20 * (np.arange(300) >= 292)
    result = forecast("dlm", y, 20)
    assert result.model["last_change"]["steps_ago"] == 7
    assert result.mean == pytest.approx(20, abs=1.5)


def test_auto_ranks_the_candidates_and_continues_a_season():
    t = np.arange(132)
    truth = 0.2 * t + 6 * np.sin(np.pi * t / 6)
    result = forecast("auto", truth[:120] + np.random.default_rng(0).normal(0, 0.3, 120), 12)
    table = result.model["backtest"]
    assert [row["mase"] for row in table] == sorted(row["mase"] for row in table)
    assert table[0]["used"] and not table[-1]["used"]
    assert result.mean == pytest.approx(truth[120:], abs=0.6)


@pytest.mark.parametrize(
    ("days", "following"),
    [
        (["2024-01-01", "2024-02-01", "2024-03-01", "2024-04-01"], "2024-05-01"),
        (["2023-10-31", "2023-11-30", "2023-12-31", "2024-01-31"], "2024-02-29"),
        (
            ["2019-01-01", "2020-01-01", "2021-01-01", "2022-01-01", "2023-01-01", "2024-01-01"],
            "2025-01-01",
        ),
        (["2024-01-03", "2024-01-04", "2024-01-05", "2024-01-08"], "2024-01-09"),
    ],
)
def test_the_grid_follows_the_calendar(days, following):
    found, _, _ = time_grid.regularise(
        np.array(days, "datetime64[us]").astype(np.int64), np.ones(len(days))
    )
    assert found.times(np.array([1])).astype("datetime64[us]") == np.datetime64(following)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"bass"}))
@pytest.mark.parametrize("place", [0, 30, -1])
def test_one_outlier_is_left_out_with_a_warning(method, place):
    y = np.random.default_rng(0).normal(850, 2, 60)
    y[place] = -9999
    result = forecast(method, y)
    assert result.lower.min() > 835 and result.upper.max() < 865 and "-9999" in result.warnings[0]
    assert not any(
        "left out" in warning for warning in forecast(method, y, keep_wild=True).warnings
    )


def test_regular_peaks_and_explosive_growth_are_not_outliers():
    steps, noise = np.arange(200), np.random.default_rng(0).normal(size=200)
    assert not len(outliers.find(noise + 100 * (steps % 50 == 49)))
    assert not len(outliers.find(1.6 ** steps[:100]))


def test_the_live_forecast_includes_a_step_that_has_not_raised_an_alert_yet():
    y = np.random.default_rng(0).normal(size=205) + 3.5 * (np.arange(205) >= 200)
    change = live_filter.forecast(Task(y, 3, 0.9)).model["last_change"]
    assert (change["kind"], change["steps_ago"]) == ("step", 4)
