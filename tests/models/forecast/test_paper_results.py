"""Chu's three-state search, Hiradate's multi-state filter and Ueda's regression options."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from models.errors import Unsuitable
from models.forecast import methods
from models.forecast.forecasters import bass, multi_state, quantification
from models.forecast.forecasters.equation_search import expressions, model_selection
from models.forecast.forecasters.equation_search.three_states import state_filter
from models.forecast.forecasters.equation_search.three_states.fitting import (
    Equations,
    Fitter,
    WeightedSum,
)
from models.forecast.numerics import smc
from models.forecast.options import METHODS, MultiStateOptions, SearchOptions
from models.forecast.task import Task
from tests.paths import DATA

YEN = pd.read_csv(DATA / "yen_dollar_1987.csv")
RATES = YEN[["spot", "forward"]].to_numpy()
SMOOTH, AR2 = WeightedSum(((1,), (2,)), (2.0, -1.0), True), WeightedSum(((1,), (2,)), (0.8, -0.28))


def forecast(method, y, horizon=3, **options):
    return methods.forecast(method, Task(np.array(y, float), horizon), METHODS[method](**options))


def values(result):
    return [c["value"] for c in result.model["coefficients"]]


def three_states(n, seed, shocks=(0.05, 2.0, 0.5)):
    """Simulate a series. Return it, its trend and its AR part."""
    u, v, e = np.random.default_rng(seed).normal(size=(3, n)) * np.reshape(shocks, (3, 1))
    trend, cycle = 20 + u.cumsum().cumsum(), signal.lfilter([1], [1, -0.8, 0.28], v)
    return trend + cycle + e, trend, cycle


def test_with_linear_equations_the_three_state_filter_and_smoother_match_statsmodels():
    y = three_states(80, 0)[0]
    y[30:33] = np.nan
    system = Fitter(y, 2, None).system(
        Equations((SMOOTH, AR2, WeightedSum()), (0.01, 4.0, 0.0, 0.3))
    )
    T = np.array([[2, -1, 0, 0], [1, 0, 0, 0], [0, 0, 0.8, -0.28], [0, 0, 1, 0]])
    model, Q = sm.tsa.statespace.MLEModel(y, 4), np.diag([0.01, 0, 4, 0])
    model["design"], model["obs_cov"], model["transition"] = [[1, 0, 1, 0]], [[0.3]], T
    model["selection"], model["state_cov"] = np.eye(4), Q
    model.initialize_known(T @ system.mean[:4], T @ system.covariance[:4, :4] @ T.T + Q)
    reference = model.smooth([])
    scores = state_filter.particle_filter(system, y, 1, np.random.default_rng(0))[0]
    assert scores == pytest.approx(reference.llf_obs, abs=1e-6)
    assert state_filter.smooth(system, y)[:2] == pytest.approx(
        reference.smoothed_state[[0, 2]], abs=1e-4
    )


def test_both_particle_filters_match_plain_monte_carlo_with_second_order_volatility():
    y, rng, shape = np.array([0.3, 2.5, 2.0, -3.0]), np.random.default_rng(0), (400_000, 4)
    trend = rng.normal(size=(shape[0], 1)) + rng.normal(0, 0.5, shape).cumsum(1)
    h = rng.normal(0, 0.4, shape).cumsum(1).cumsum(1)
    exact = np.log(stats.norm.pdf(y, trend, np.exp(h / 2)).prod(1).mean())
    one = np.eye(1)
    model = smc.Model(one, one[0], one[0] / 4, 0.0, 0.16, smc.GAUSSIAN, 1.0, np.zeros(1), one, 2)
    assert smc.run(model, y, 50_000, True, 0).log_likelihood == pytest.approx(exact, abs=0.04)
    program = state_filter.encode(((1,), (0.0,), SMOOTH.expression))
    first = np.diag([1.0, 0, 0, 0, 0, 0])
    system = state_filter.System(*program, np.array([0.25, 0, 0.16, 1]), np.zeros(6), first)
    assert state_filter.particle_filter(system, y, 50_000, rng)[0].sum() == pytest.approx(
        exact, abs=0.04
    )


@given(st.integers(0, 10**6))
def test_the_compiled_interpreter_agrees_with_the_plain_one(seed):
    rng = np.random.default_rng(seed)
    expression, x = expressions.grow(3, 2, rng), rng.normal(size=6)
    program = state_filter.encode(((1,), expression, (0.0,)))
    system = state_filter.System(*program, np.zeros(4), x, np.zeros((6, 6)))
    moved = state_filter.extended_kalman(system, np.array([np.nan]), True).means[0, 0]
    expected = np.clip(expressions.evaluate(expression, x[2:]), -1e6, 1e6)
    assert moved[2:4] == pytest.approx([expected, x[2]])


def test_the_search_finds_a_trend_and_an_ar_part_and_returns_their_states():
    y, trend, cycle = three_states(300, 2)
    with np.errstate(all="ignore"):
        options = SearchOptions(particles=100, population=25, generations=4)
        model = model_selection.forecast(Task(y, 1), options, lambda _: None).model
    assert model["states"] == 3 and model["equations"][0] == "T[t] = 2 * T[t-1] - T[t-2] + u"
    _, first, _, _, sign, second, *rest = model["equations"][1].split()[1:]
    assert (float(first), float(sign + second)) == pytest.approx((0.8, -0.28), abs=0.15)
    assert rest == ["*", "p[t-2]", "+", "v"]
    for name, truth in (("trend", trend), ("ar", cycle)):
        assert np.std(model["components"][name] - truth) < 0.5 * cycle.std()


def test_log_returns_compound_into_a_forecast_of_the_price():
    returns = np.random.default_rng(0).normal(0.01, 0.02, 400)
    price = 100 * np.exp(returns.cumsum())
    result = forecast("particle", price, 25, log_returns=True, volatility_order=2)
    assert np.log(result.mean[-1] / price[-1]) == pytest.approx(0.25, abs=0.06)
    assert np.log(result.upper / result.lower)[-1] == pytest.approx(2 * 1.645 * 0.1, rel=0.25)
    with pytest.raises(Unsuitable, match="positive"):
        forecast("particle", returns, log_returns=True)


def test_second_order_volatility_follows_steadily_growing_noise():
    truth = np.exp(np.arange(400) / 130)
    y = truth * np.random.default_rng(0).normal(size=400)
    model = forecast("particle", y, volatility_order=2, trend_order=1, ar_order=0).model
    assert model["volatility_order"] == 2 and model["volatility_variance"] > 0
    assert np.abs(np.log(model["components"]["volatility"] / truth)).mean() < 0.12


def test_the_spot_and_forward_yen_match_hiradates_table():
    found = multi_state.run(["spot", "forward"], RATES, 2, MultiStateOptions())
    like = multi_state.run(["spot", "forward"], RATES, 1, MultiStateOptions(variance=0.5))
    steady = [row["probabilities"]["steady"] for row in like["filtered"]]
    assert np.corrcoef(steady, YEN.p_steady)[0, 1] > 0.95
    for name in ("spot", "forward"):
        papers = np.sqrt(np.mean((YEN[name] - YEN[f"{name}_forecast"])[1:] ** 2))
        assert found["model"]["rmse"][name] < 1.05 * papers
    assert {19, 51} <= {c["period"] for c in found["changes"] if c["state"] == "step"}
    last = found["filtered"][-1]["parameters"]
    assert last["forward extra level"] == pytest.approx(-0.4, abs=0.05)
    assert found["forecast"][1]["mean"]["spot"] == pytest.approx(
        last["spot level"] + 2 * last["spot slope"]
    )


def test_a_custom_model_with_one_state_matches_the_kalman_filter():
    F, V, W = [[1.0], [0.99]], [[0.5, 0.1], [0.1, 0.4]], [[1.5]]
    options = MultiStateOptions(F=F, G=[[1]], V=[V], W=[W], prior=[1], m0=[146], C0=[[2]])
    model = sm.tsa.statespace.MLEModel(RATES, 1)
    model["design"], model["obs_cov"], model["state_cov"] = F, V, W
    model["transition"] = model["selection"] = [[1]]
    model.initialize_known([146], [[3.5]])
    found = multi_state.run(["a", "b"], RATES, 1, options)
    assert found["model"]["log_likelihood"] == pytest.approx(model.loglike([]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"F": [[1, 0]]}, "F: must be 2 x 4"),
        ({"G": [[1]], "F": [[1], [1]]}, "W: is needed"),
        ({"variance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"variance": [[1, 0], [1]]}, "differ in length"),
        ({"prior": [0.5, 0.1, 0.1, 0.1]}, "sum to 1"),
        ({"states": ["a", "a", "b", "c"]}, "4 different names"),
    ],
)
def test_an_invalid_multi_state_model_is_refused_with_the_reason(options, cause):
    with pytest.raises(Unsuitable, match=cause):
        multi_state.run(["a", "b"], RATES, 1, MultiStateOptions(**options))


RNG = np.random.default_rng(0)
X = RNG.normal(3, 1, (43, 2))
Y = X[:40] @ [2, 1] + 0.1 * np.arange(1, 41) + RNG.normal(0, 0.5, 40)
COLUMNS = {"a": X[:, 0].tolist(), "b": X[:, 1].tolist()}


def test_a_fit_through_the_origin_matches_statsmodels():
    t = np.arange(1, 44)
    design = np.column_stack([t, t**2, X])
    result = forecast("regression", Y, regressors=COLUMNS, degree=2, intercept=False)
    reference = sm.OLS(Y, design[:40]).fit()
    assert values(result) == pytest.approx(reference.params)
    assert result.model["r_squared"] == pytest.approx(reference.rsquared)
    assert result.model["aic"] == pytest.approx(reference.aic + 2)  # our AIC counts the variance
    assert np.column_stack([result.lower, result.upper]) == pytest.approx(
        reference.get_prediction(design[40:]).conf_int(obs=True, alpha=0.1)
    )


def test_without_an_intercept_every_season_has_its_own_mean_and_a_trend_is_found():
    y = np.tile([5.0, 7, 9], 10)
    assert values(forecast("regression", y, season=3, intercept=False)) == pytest.approx([5, 7, 9])
    assert values(forecast("regression", 2.0 * np.arange(1, 20), intercept=False)) == pytest.approx(
        [2]
    )
    with pytest.raises(Unsuitable, match="a regressor is needed"):
        forecast("regression", y, intercept=False, degree=0)


def test_collinearity_brings_a_ridge_trace_that_solves_the_normal_equations():
    twins = np.column_stack([X[:, 0], X[:, 0] + 0.03 * X[:, 1]])
    model = forecast(
        "regression", Y, regressors=dict(zip("ab", twins.T.tolist(), strict=True))
    ).model
    Z = twins[:40] - twins[:40].mean(0)
    lengths = np.linalg.norm(Z, axis=0)
    R = np.corrcoef(Z.T)
    for row in model["ridge_trace"]:
        inverse = np.linalg.inv(R + row["k"] * np.eye(2))
        expected = inverse @ (Z / lengths).T @ Y / lengths
        assert [row["coefficients"][name] for name in "ab"] == pytest.approx(expected)
        inflation = (inverse @ R @ inverse).max()
        assert (row["k"] >= model["suggested_ridge"]) == (inflation <= 10)
    assert "ridge_trace" not in forecast("regression", Y, regressors=COLUMNS).model


def test_the_best_degree_by_aic_is_reported_and_a_safe_one_is_extrapolated():
    calls = np.loadtxt(DATA / "exchange_calls.csv", delimiter=",", skiprows=1)[:, 1]
    result = forecast("regression", calls, 12, max_degree=5)
    assert result.model["degree"] == 4 and result.model["forecast_degree"] <= 2
    t = np.arange(len(calls) + 12)
    own = np.polyfit(t[:-12], calls, result.model["forecast_degree"])
    assert result.mean == pytest.approx(np.polyval(own, t[-12:]).clip(0))
    for y in 100 + np.random.default_rng(0).normal(size=(30, 40)).cumsum(axis=1):
        assert np.abs(forecast("regression", y, 15).mean - y[-1]).max() < 25


def test_a_true_curve_is_still_extrapolated():
    truth = 5 + 0.001 * np.arange(55) ** 3
    result = forecast("regression", truth[:50] + RNG.normal(0, 0.2, 50), 5)
    assert result.mean == pytest.approx(truth[50:], rel=0.01)


CASES = pd.DataFrame({"size": RNG.choice(["s", "m", "l"], 60), "staff": RNG.uniform(1, 9, 60)})
CALLS = CASES["size"].map({"s": 0, "m": 2, "l": 5}) + CASES.staff + RNG.normal(size=60)
AREA = CASES[:25]
CENSUS = {"north": {"size": AREA["size"].value_counts().to_dict(), "staff": AREA.staff.sum()}}


def test_an_areas_total_is_the_sum_over_its_cases():
    items, cases = CASES.to_dict("list"), AREA.to_dict("records")
    (area,) = quantification.type_one(items, CALLS, [], 0.9, CENSUS)["areas"]
    reference = sm.OLS.from_formula("y ~ size + staff", CASES.assign(y=CALLS)).fit()
    row = reference.model.exog[:25].sum(axis=0)
    deviation = np.sqrt(row @ reference.cov_params() @ row + 25 * reference.scale)
    assert (area["cases"], area["total"]) == pytest.approx((25, reference.predict(AREA).sum()))
    assert area["upper"] - area["total"] == pytest.approx(stats.t.ppf(0.95, 56) * deviation)
    found = quantification.type_two(items, (CALLS > 7).tolist(), cases, CENSUS)
    assert found["areas"][0]["total"] == pytest.approx(
        sum(p["score"] for p in found["predictions"])
    )


@pytest.mark.parametrize(
    ("area", "cause"),
    [
        ({"size": {"s": 3}}, "exactly the items"),
        ({"size": {"xl": 3}, "staff": 9}, "'xl'"),
        ({"size": 3, "staff": 9}, "count of each category"),
        ({"size": {"s": 3}, "staff": 9, "cases": 4}, "same cases"),
    ],
)
def test_an_area_that_does_not_add_up_is_refused(area, cause):
    with pytest.raises(Unsuitable, match=cause):
        quantification.type_one(CASES.to_dict("list"), CALLS, [], 0.9, {"north": area})


def test_the_bass_market_is_at_least_the_adopters_so_far_and_allows_for_a_long_tail():
    t = np.arange(25)
    y = 16_000 * np.diff((1 - np.exp(-0.45 * t)) * np.exp(-9 * np.exp(-0.45 * t)))
    whole, early = (forecast("bass", part).model for part in (y, y[:7]))
    assert y.sum() <= whole["m_interval"][0] * (1 + 1e-9) and whole["m_interval"][1] < 17_000
    assert early["m_interval"][0] < 15_000 < 15_900 < early["m_interval"][1]
    assert "cannot be known yet" in forecast("bass", y[:6]).warnings[0]
    assert not forecast("bass", bass.adoptions(1e4, 0.02, 0.45, 14) + RNG.normal(0, 9, 14)).warnings
