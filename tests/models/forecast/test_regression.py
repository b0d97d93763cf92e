"""Regression, quantification and analogues, compared with published values and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import nnls

from models.errors import Unsuitable
from models.forecast import methods
from models.forecast.forecasters import analogues, quantification
from models.forecast.options import RegressionOptions
from models.forecast.task import Task
from tests.paths import DATA

RNG = np.random.default_rng(0)
X = RNG.normal(size=(43, 4))
Y = 5 + X[:40] @ [2, -1, 0, 0] + RNG.normal(0, 0.5, 40)
COLUMNS = {f"x{i}": X[:, i].tolist() for i in range(4)}


def fit(y, horizon=3, **options):
    return methods.forecast(
        "regression", Task(np.array(y, float), horizon), RegressionOptions(**options)
    )


def values(result):
    return np.array([c["value"] for c in result.model["coefficients"]])


def test_regression_reproduces_uedas_table_3_2():
    calls = np.loadtxt(DATA / "exchange_calls.csv", delimiter=",", skiprows=1)
    result = fit(calls[:, 1], max_degree=5)
    assert [round(c["aic"], 1) for c in result.model["candidates"]] == [
        256.8,
        244.6,
        238.9,
        230.8,
        228.6,
        230.4,
    ]
    assert result.model["degree"] == 4
    assert values(result) == pytest.approx(np.polyfit(*calls.T, 4)[::-1])


def test_regression_gives_nists_longley_coefficients_and_warns_of_collinearity():
    data = sm.datasets.longley.load_pandas()
    result = fit(data.endog, regressors=data.exog.to_dict("list"))
    assert values(result)[:2] == pytest.approx([-3482258.63459582, 15.0618722713733], rel=1e-9)
    assert any("collinearity" in warning for warning in result.warnings)


@pytest.mark.parametrize("kind", ["ordinary", "variances", "covariance"])
def test_intervals_and_standard_errors_match_statsmodels(kind):
    sigma = {
        "ordinary": np.eye(40),
        "variances": np.diag(np.linspace(4, 1, 40)),
        "covariance": 0.5 * (np.eye(40) + np.eye(40, k=1) / 3 + np.eye(40, k=-1) / 3),
    }[kind]
    options = {
        "ordinary": {},
        "variances": {"variances": sigma.diagonal().tolist()},
        "covariance": {"covariance": sigma.tolist()},
    }[kind]
    result, design = fit(Y, regressors=COLUMNS, **options), sm.add_constant(X)
    reference = sm.GLS(Y, design[:40], sigma / sigma[-1, -1]).fit()
    assert values(result) == pytest.approx(reference.params)
    assert [c["standard_error"] for c in result.model["coefficients"]] == pytest.approx(
        reference.bse
    )
    assert np.column_stack([result.lower, result.upper]) == pytest.approx(
        reference.get_prediction(design[40:]).conf_int(obs=True, alpha=0.1)
    )


def test_autocorrelated_errors_match_the_exact_likelihood():
    y = Y + np.convolve(RNG.normal(size=69), 0.8 ** np.arange(30), "valid")
    reference = sm.tsa.ARIMA(y, X[:40], order=(1, 0, 0)).fit()
    result = fit(y, regressors=COLUMNS, errors="ar1")
    assert result.model["autocorrelation"] == pytest.approx(reference.params[-2], abs=2e-3)
    assert result.mean == pytest.approx(reference.forecast(3, exog=X[40:]), abs=0.01)


def test_ridge_solves_its_normal_equations():
    Z = X[:40] - X[:40].mean(0)
    lengths = np.linalg.norm(Z, axis=0)
    expected = (
        np.linalg.solve((Z / lengths).T @ (Z / lengths) + 0.3 * np.eye(4), (Z / lengths).T @ Y)
        / lengths
    )
    assert values(fit(Y, regressors=COLUMNS, ridge=0.3))[1:] == pytest.approx(expected)


def test_sign_constraints_are_non_negative_least_squares():
    result = fit(
        Y, regressors={name: {"values": own, "sign": "positive"} for name, own in COLUMNS.items()}
    )
    assert values(result)[1:] == pytest.approx(nnls(X[:40] - X[:40].mean(0), Y - Y.mean())[0])


def test_selection_ranks_the_true_terms_first():
    ranked = fit(Y, regressors=COLUMNS, select=True, criterion="bic").model["selections"]
    assert ranked[0]["terms"] == ["x0", "x1"] and ranked[0]["bic"] < ranked[1]["bic"]


def test_log_linear_demand_with_lags_and_a_category_is_recovered():
    price, strike, log_q = RNG.uniform(1, 3, 61), RNG.choice(["no", "yes"], 61), np.full(61, 10.0)
    for t in range(1, 61):
        log_q[t] = (
            1.92
            + 0.83 * log_q[t - 1]
            - 0.14 * np.log(price[t - 1])
            + 0.5 * (strike[t] != strike[0])
        )
    regressors = {
        "price": {"values": price.tolist(), "log": True, "lags": [1]},
        "strike": strike.tolist(),
    }
    result = fit(np.exp(log_q[:60]), 1, log=True, lags=[1], regressors=regressors)
    assert values(result) == pytest.approx([1.92, -0.14, 0.5, 0.83])
    assert result.mean == pytest.approx(np.exp(log_q[60]))


def test_an_exact_line_is_of_degree_one():
    assert fit(3 + 2 * np.arange(30)).model["degree"] == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"regressors": {"a": [1, 2]}}, "has 2 values"),
        ({"regressors": {"a": {"values": [-1] * 40, "log": True}}}, "positive"),
        ({"regressors": {"a": ["x", "y"] * 20 + ["z"]}}, "'z'"),
        ({"covariance": [[1]]}, "40 x 40"),
        ({"lags": [39]}, "too short"),
    ],
)
def test_unusable_options_name_their_cause(options, cause):
    with pytest.raises(Unsuitable, match=cause):
        fit(Y, **options)


ITEMS = {
    "size": RNG.choice(["s", "m", "l"], 60).tolist(),
    "trade": RNG.choice(["shop", "works"], 60).tolist(),
}
SCORES = np.array(
    [{"s": 0, "m": 2, "l": 5}[s] + (t == "works") for s, t in zip(*ITEMS.values(), strict=True)]
) + RNG.normal(size=60)


def test_quantification_one_is_regression_on_dummies():
    reference = sm.OLS.from_formula("y ~ size + trade", pd.DataFrame(ITEMS | {"y": SCORES})).fit()
    found = quantification.type_one(ITEMS, SCORES, [{"size": "m", "trade": "shop"}], 0.9)
    assert found["r_squared"] == pytest.approx(reference.rsquared)
    assert [item["range"] for item in found["items"]] == pytest.approx(
        abs(reference.params[["size[T.s]", "trade[T.works]"]].values)
    )
    assert found["predictions"][0]["mean"] == pytest.approx(
        reference.predict(pd.DataFrame({"size": ["m"], "trade": ["shop"]}))[0]
    )


def test_a_rare_category_gives_a_warning():
    result = quantification.type_one({"a": ["x", "y"] * 5 + ["odd"]}, range(11), [], 0.9)
    assert "odd" in result["warnings"][0]


def test_quantification_two_of_two_groups_is_regression_on_the_group():
    groups = SCORES > 3
    found = quantification.type_two(
        ITEMS, groups.tolist(), [{"size": "l", "trade": "works"}, {"size": "s", "trade": "shop"}]
    )
    assert found["correlation_ratio"] == pytest.approx(
        sm.OLS.from_formula("y ~ size + trade", pd.DataFrame(ITEMS | {"y": groups * 1.0}))
        .fit()
        .rsquared
    )
    assert [p["group"] for p in found["predictions"]] == ["true", "false"]
    assert found["groups"][0]["score"] < found["cut_point"] < found["groups"][1]["score"]


def test_analogues_are_weighted_as_in_section_3_3():
    older = {"near": np.array([3.0, 3, 3, 6]), "far": np.array([4.0, 4, 4, 2])}
    result = analogues.forecast(Task(np.array([2.0, 2, 2]), 1), older, 0)
    assert result.mean == pytest.approx(2 * (1 + 2 / 1 + 0.5 / 4) / (1 + 1 / 1 + 1 / 4))
